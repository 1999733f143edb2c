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
    let work = run::emptied(&run::scratch("package/image")?)?;
    let (root, layout) = (work.join("root"), work.join("layout"));
    tree::write(&root.join("usr/bin/rifo-user"), program)?;
    tree::copy(&tree::LICENCES, &root.join("usr"))?;
    for folder in [
        root.join("run/rifo"),
        root.join("etc/rifo"),
        layout.join("blobs/sha256"),
    ] {
        fs::create_dir_all(folder)?;
    }
    tree::archive(&root, &["etc", "run", "usr"], &layout.join("next"))?;
    let layer = store(&layout, "layer.v1.tar")?;

    let platform = json!({"architecture": arch.to_string(), "os": "linux"});
    let mut config = platform.clone();
    config["rootfs"] = json!({"type": "layers", "diff_ids": [layer["digest"]]});
    config["config"] = json!({
        "Entrypoint": ["/usr/bin/rifo-user"],
        "Env": ["PATH=/usr/bin"],
        "Labels": {
            "org.opencontainers.image.title": "rifo",
            "org.opencontainers.image.version": VERSION,
        },
    });
    let manifest = json!({
        "schemaVersion": 2,
        "mediaType": format!("{KIND}.manifest.v1+json"),
        "config": store_json(&layout, "config", &config)?,
        "layers": [layer],
    });
    let mut entry = store_json(&layout, "manifest", &manifest)?;
    let name = format!("localhost/rifo:{VERSION}");
    entry["platform"] = platform;
    entry["annotations"] = json!({"org.opencontainers.image.ref.name": name});
    let index = json!({"schemaVersion": 2, "manifests": [entry]});
    fs::write(layout.join("index.json"), index.to_string())?;
    fs::write(
        layout.join("oci-layout"),
        r#"{"imageLayoutVersion":"1.0.0"}"#,
    )?;

    let archive = run::scratch("package")?.join(format!("rifo-{VERSION}-{arch}.oci.tar"));
    tree::archive(&layout, &["oci-layout", "index.json", "blobs"], &archive)?;
    Ok(archive)
}
