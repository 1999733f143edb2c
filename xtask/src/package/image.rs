//! A container image of one layer, as an archive in the layout of the OCI image specification. It
//! has no base, so building it asks no registry.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde_json::{Value, json};

use super::{VERSION, sha256, tree};
use crate::cross::Arch;
use crate::run;

const KIND: &str = "application/vnd.oci.image";

/// Files the layout's `next` under its digest, and returns its descriptor.
fn store(layout: &Path, kind: &str) -> Result<Value> {
    let next = layout.join("next");
    let (digest, size) = (sha256(&next)?, next.metadata()?.len());
    fs::rename(next, layout.join("blobs/sha256").join(&digest))?;
    Ok(json!({
        "mediaType": format!("{KIND}.{kind}"),
        "digest": format!("sha256:{digest}"),
        "size": size,
    }))
}

fn store_json(layout: &Path, kind: &str, document: &Value) -> Result<Value> {
    fs::write(layout.join("next"), document.to_string())?;
    store(layout, &format!("{kind}.v1+json"))
}

/// Returns the archive's path.
pub fn build(program: &[u8], arch: Arch) -> Result<PathBuf> {
    let root = run::emptied(&run::scratch("package/image")?)?.join("root");
    tree::write(&root.join("usr/bin/rifo-user"), program)?;
    tree::copy(&tree::LICENCES, &root.join("usr"))?;
    for folder in ["run/rifo", "etc/rifo"] {
        fs::create_dir_all(root.join(folder))?;
    }
    let settings = json!({
        "Entrypoint": ["/usr/bin/rifo-user"],
        "Env": ["PATH=/usr/bin"],
        "Labels": {
            "org.opencontainers.image.title": "rifo",
            "org.opencontainers.image.version": VERSION,
        },
    });
    let name = format!("localhost/rifo:{VERSION}");
    let archive = run::scratch("package")?.join(format!("rifo-{VERSION}-{arch}.oci.tar"));
    pack(&root, &name, settings, arch, &archive)?;
    Ok(archive)
}

/// Makes an image of the folder `root`, and works beside it.
pub fn pack(root: &Path, name: &str, settings: Value, arch: Arch, archive: &Path) -> Result<()> {
    let layout = root.with_file_name("layout");
    fs::create_dir_all(layout.join("blobs/sha256"))?;
    tree::archive(root, &["."], &layout.join("next"))?;
    let layer = store(&layout, "layer.v1.tar")?;

    let platform = json!({"architecture": arch.to_string(), "os": "linux"});
    let mut config = platform.clone();
    config["rootfs"] = json!({"type": "layers", "diff_ids": [layer["digest"]]});
    config["config"] = settings;
    let manifest = json!({
        "schemaVersion": 2,
        "mediaType": format!("{KIND}.manifest.v1+json"),
        "config": store_json(&layout, "config", &config)?,
        "layers": [layer],
    });
    let mut entry = store_json(&layout, "manifest", &manifest)?;
    entry["platform"] = platform;
    entry["annotations"] = json!({"org.opencontainers.image.ref.name": name});
    let index = json!({"schemaVersion": 2, "manifests": [entry]});
    fs::write(layout.join("index.json"), index.to_string())?;
    fs::write(
        layout.join("oci-layout"),
        r#"{"imageLayoutVersion":"1.0.0"}"#,
    )?;
    tree::archive(&layout, &["oci-layout", "index.json", "blobs"], archive)
}
