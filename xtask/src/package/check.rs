//! `cargo xtask package --check`: tries the packages, the tarball, the image and the manifests.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};

use super::VERSION;
use crate::cross::Arch;
use crate::run::{self, Run};
use crate::{setup, test};

const VALIDATOR: &str = "kubernetes-validate";

/// Installs, runs, upgrades and removes a Debian package or an RPM, in a root of its own.
pub fn lifecycle(package: &Path) -> Result<()> {
    let name = package.file_name().unwrap_or_default().display();
    eprintln!("\n{name}, in a scratch root");
    test::tools()?;
    run::as_root("sh")
        .arg(run::workspace().join("xtask/src/package/lifecycle.sh"))
        .args([package, &run::scratch("package/scratch")?])
        .run()
}

/// Runs the demo in a root that has nothing but the tarball's files.
pub fn tarball(archive: &Path) -> Result<()> {
    eprintln!("\nThe static program, in a root with no C library");
    let root = run::emptied(&run::scratch("package/bare")?)?;
    Command::new("tar")
        .args(["--extract", "--strip-components=1", "--file"])
        .arg(archive)
        .current_dir(&root)
        .run()?;
    let script = "mkdir proc sys run; mount -t proc proc proc; mount --rbind /sys sys
        mount -t tmpfs run run; exec chroot . /bin/rifo-user demo";
    run::as_root("unshare")
        .args(["--mount", "--net", "sh", "-ec", script])
        .current_dir(&root)
        .run()
}

/// Has the kernel test of the container run this image.
pub fn image(archive: &Path) -> Result<()> {
    eprintln!("\nThe image, under podman");
    test::tools()?;
    setup::programs("podman", &[("podman", "podman"), ("runc", "runc")])?;
    // A store of our own leaves the machine's images alone.
    let (store, settings) = (run::scratch("package/podman")?, "storage.conf");
    let text = format!(
        "[storage]\ndriver = 'vfs'\ngraphroot = '{}/images'\nrunroot = '/run/rifo-podman'\n",
        store.display()
    );
    fs::write(store.join(settings), text)?;
    let with_store = || {
        let mut command = run::as_root("env");
        command.arg(format!(
            "CONTAINERS_STORAGE_CONF={}",
            store.join(settings).display()
        ));
        command
    };
    with_store()
        .args(["podman", "load", "--input"])
        .arg(archive)
        .run()?;
    let tested = with_store()
        .arg(format!("RIFO_IMAGE=localhost/rifo:{VERSION}"))
        .arg(test::build_kernel_tests(Arch::HERE)?)
        .arg("container::")
        .run();
    // Its files are root's, and would be in the way of `cargo clean`.
    run::as_root("rm")
        .arg("-rf")
        .arg(&store)
        .arg("/run/rifo-podman")
        .run()?;
    tested
}

pub fn manifests() -> Result<()> {
    eprintln!("\nThe manifests");
    let folder = run::workspace().join("packaging/kubernetes");
    let tag = format!("newTag: {VERSION}\n");
    ensure!(
        fs::read_to_string(folder.join("install/kustomization.yaml"))?.contains(&tag),
        "kustomization.yaml names another release; give it {tag}"
    );
    let python = run::scratch("tools")?.join(VALIDATOR);
    if !python.join("bin").join(VALIDATOR).is_file() {
        let venv = || {
            Command::new("python3")
                .args(["-m", "venv"])
                .arg(&python)
                .run()
        };
        venv().or_else(|_| setup::install("Python", &["python3-venv"]).and_then(|()| venv()))?;
        let mut pip = Command::new(python.join("bin/pip"));
        pip.args(["install", "--quiet", VALIDATOR]).run()?;
    }
    Command::new(python.join("bin").join(VALIDATOR))
        .args([
            "--strict",
            "install/namespace.yaml",
            "install/daemonset.yaml",
            "install/priorityclass.yaml",
            "install/rbac.yaml",
        ])
        .args(["install/configmap.yaml", "remove/configmap.yaml"])
        .current_dir(folder)
        .run()
}
