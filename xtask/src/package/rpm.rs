//! The RPM.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::{VERSION, tree};
use crate::cross::Arch;
use crate::run::{self, Run};
use crate::setup;

/// Returns the package's path.
pub fn build(program: &[u8], rifo: &Path, arch: Arch) -> Result<PathBuf> {
    setup::programs("the tool that makes an RPM", &[("rpmbuild", "rpm")])?;
    let work = run::emptied(&run::scratch("package/rpm")?)?;
    let root = work.join("root");
    tree::lay_out(&root.join("usr"), program, rifo, "site-functions")?;
    tree::units(&root.join("usr/lib/systemd/system"), "/usr/bin")?;
    tree::copy(&[("packaging/rifo.toml", tree::SETTINGS)], &root)?;
    tree::finish(&root)?;

    let read = |name| fs::read_to_string(run::workspace().join("packaging").join(name));
    let script = |name| read(name).map(|it| it.replace('%', "%%"));
    let spec = read("rpm/rifo.spec")?
        .replace("@VERSION@", VERSION)
        .replace("@POSTINST@", &script("scripts/postinst")?)
        .replace("@PRERM@", &script("scripts/prerm")?);
    fs::write(work.join("rifo.spec"), spec)?;

    let machine = arch.machine();
    let (folder, name) = (
        run::scratch("package")?,
        format!("rifo-{VERSION}-1.{machine}.rpm"),
    );
    let macros = [
        format!("_topdir {}", work.display()),
        format!("_dbpath {}", work.join("database").display()),
        format!("_rpmdir {}", folder.display()),
        format!("_rpmfilename {name}"),
        "_buildhost localhost".into(),
    ];
    Command::new("rpmbuild")
        .args(["-bb", "--quiet", "--target", &format!("{machine}-linux")])
        .args(macros.iter().flat_map(|it| ["--define", it]))
        .arg(work.join("rifo.spec"))
        .read()?;
    Ok(folder.join(name))
}
