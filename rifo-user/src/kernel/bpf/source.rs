//! Where the description of the kernel comes from: the kernel itself, or else a file that fits it.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Seek};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use object::{Object, ObjectSection, ReadCache};

use super::btf::Btf;
use super::layout::Kernel;
use super::{features, fit};
use crate::error::During;
use crate::text::Plain;
use crate::{Error, Result};

const BUILT_IN: &str = "/sys/kernel/btf/vmlinux";

/// A copy of the file that was named, for later commands and for the service. It lasts as long as the
/// kernel that it fits, whatever an upgrade does to the original.
const KEPT: &str = "/run/rifo/btf";

/// Those of libbpf, in its order, with `*` for the kernel's release.
const USUAL_PLACES: [&str; 7] = [
    "/boot/vmlinux-*",
    "/lib/modules/*/vmlinux-*",
    "/lib/modules/*/build/vmlinux",
    "/usr/lib/modules/*/kernel/vmlinux",
    "/usr/lib/debug/boot/vmlinux-*",
    "/usr/lib/debug/boot/vmlinux-*.debug",
    "/usr/lib/debug/lib/modules/*/vmlinux",
];

/// A kernel's BTF has less than a tenth of this.
const LARGEST: u64 = 128 << 20;

/// A file that has been found to fit.
struct Adopted {
    kernel: Kernel,
    /// Whether a later command would not find it.
    needs_keeping: bool,
}

fn adopted() -> MutexGuard<'static, Option<Adopted>> {
    static ADOPTED: Mutex<Option<Adopted>> = Mutex::new(None);
    ADOPTED.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn is_built_in() -> bool {
    Path::new(BUILT_IN).exists()
}

impl Kernel {
    pub fn open() -> Result<Self> {
        if let Some(own) = built_in()? {
            return Ok(own);
        }
        let mut adopted = adopted();
        let found = match adopted.take() {
            Some(found) => found,
            None => Adopted {
                kernel: search()?,
                needs_keeping: false,
            },
        };
        Ok(adopted.insert(found).kernel.clone())
    }
}

/// Has this process use a file of BTF if the kernel has none of its own.
///
/// # Errors
///
/// If the file is damaged or does not fit the running kernel, even one that does not need it.
pub fn use_btf(file: &Path) -> Result<()> {
    let kernel = fitting(file, built_in()?.as_ref())?;
    *adopted() = (!is_built_in()).then_some(Adopted {
        kernel,
        needs_keeping: true,
    });
    Ok(())
}

/// Leaves the file that was named where later commands look. The caller holds an interface's lock.
pub fn keep() -> Result<()> {
    let mut adopted = adopted();
    let Some(it) = adopted.as_mut().filter(|it| it.needs_keeping) else {
        return Ok(());
    };
    let partial = format!("{KEPT}.{:x}", fastrand::u64(..));
    fs::write(&partial, it.kernel.btf.bytes())
        .and_then(|()| fs::rename(&partial, KEPT))
        .inspect_err(|_| drop(fs::remove_file(&partial)))
        .during("keep a copy of the BTF in /run/rifo")?;
    it.needs_keeping = false;
    Ok(())
}

fn built_in() -> Result<Option<Kernel>> {
    let bytes = match fs::read(BUILT_IN) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        read => read.map_err(|error| Error::Btf(format!("{BUILT_IN}: {error}")))?,
    };
    let unknown = || Error::Btf(format!("{BUILT_IN} is not in a known format"));
    Ok(Some(Kernel {
        btf: Btf::new(bytes).ok_or_else(unknown)?.into(),
        file: None,
    }))
}

/// The first file that fits. One that does not may be left from another build of the same release.
fn search() -> Result<Kernel> {
    let release = features::release();
    let usual = USUAL_PLACES.map(|it| PathBuf::from(it.replace('*', &release)));
    let mut causes = vec![format!("there is no {BUILT_IN}")];
    for file in [&KEPT.into()].into_iter().chain(&usual) {
        match file.exists().then(|| fitting(file, None)) {
            None => {}
            Some(Err(Error::Btf(cause))) => causes.push(cause),
            Some(outcome) => return outcome,
        }
    }
    if causes.len() == 1 {
        causes.push(format!("no file such as {}", usual[0].display()));
    }
    Err(Error::Btf(causes.join(", and ")))
}

fn fitting(file: &Path, own: Option<&Kernel>) -> Result<Kernel> {
    let name = file.to_string_lossy();
    let refuse = |why: String| Error::Btf(format!("{} {why}", Plain(&name)));
    let bytes = read(file).map_err(|error| refuse(format!("cannot be read: {error}")))?;
    let btf = Btf::new(bytes).filter(Btf::is_whole);
    let kernel = Kernel {
        btf: (btf.ok_or_else(|| refuse("is damaged or cut short".into()))?).into(),
        file: Some(file.into()),
    };
    match fit::check(&kernel, own) {
        Err(Error::Btf(why)) => Err(refuse(format!("does not fit the running kernel: {why}"))),
        checked => checked.map(|()| kernel),
    }
}

/// Plain BTF, or that section of a kernel's image, which with its debug information is too large to
/// read whole.
fn read(path: &Path) -> io::Result<Vec<u8>> {
    let wrong = |why| io::Error::new(ErrorKind::InvalidData, why);
    // Opening a pipe would wait for a writer.
    if !path.metadata()?.is_file() {
        return Err(wrong("it is not a regular file"));
    }
    let (mut file, mut bytes) = (File::open(path)?, Vec::new());
    (&file).take(4).read_to_end(&mut bytes)?;
    let (start, size) = if Btf::starts(&bytes) {
        (0, LARGEST)
    } else if bytes == object::elf::ELFMAG {
        let cache = ReadCache::new(&file);
        let image =
            object::File::parse(&cache).map_err(|_| wrong("its ELF headers are damaged"))?;
        let section = image.section_by_name(".BTF").and_then(|it| it.file_range());
        section.ok_or_else(|| wrong("it has no section .BTF, which `pahole -J` adds"))?
    } else {
        return Err(wrong("it is neither BTF nor ELF, and may be compressed"));
    };
    bytes.clear();
    file.seek(io::SeekFrom::Start(start))?;
    file.take(size.min(LARGEST)).read_to_end(&mut bytes)?;
    Ok(bytes)
}
