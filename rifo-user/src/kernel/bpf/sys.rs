//! The `bpf` commands that aya does not offer.
//!
//! aya attaches to TCX through a link, which dies with its process unless it is pinned, and there
//! is nowhere to pin under `ip netns exec`. A plain attachment lasts as long as the interface.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use aya::maps::{MapData, MapType};
use aya_obj::generated::bpf_attach_type::{BPF_TCX_EGRESS, BPF_TCX_INGRESS};
use aya_obj::generated::{BPF_F_AFTER, BPF_F_BEFORE, BPF_F_REPLACE, bpf_cmd, bpf_prog_info};

/// The kernel's limit on the programs on one hook, and on the maps of one program.
const MAX_IDS: u32 = 64;

/// `attr` is the start of the kernel's `union bpf_attr` for `command`.
///
/// # Safety
///
/// Every address in `attr` must be valid for what the command does with it.
unsafe fn bpf<T>(command: bpf_cmd, attr: &mut T) -> io::Result<libc::c_long> {
    // SAFETY: the kernel treats the part of the union beyond the size given as zero.
    match unsafe {
        libc::syscall(
            libc::SYS_bpf,
            command as u32,
            &raw mut *attr,
            size_of::<T>(),
        )
    } {
        result @ 0.. => Ok(result),
        _ => Err(io::Error::last_os_error()),
    }
}

fn without_addresses<const N: usize>(command: bpf_cmd, mut words: [u32; N]) -> io::Result<()> {
    // SAFETY: only this module's callers below use it, for commands that take no address.
    unsafe { bpf(command, &mut words) }.map(drop)
}

fn number(fd: BorrowedFd<'_>) -> u32 {
    fd.as_raw_fd().cast_unsigned()
}

/// The programs on one of an interface's TCX hooks in the order they run, or `None` on a kernel
/// without TCX.
pub fn tcx_query(link: u32, ingress: bool) -> io::Result<Option<Vec<u32>>> {
    #[repr(C)]
    #[derive(Default)]
    struct Query {
        link: u32,
        attach_type: u32,
        flags: [u32; 2],
        ids: u64,
        count: u32,
        padding: u32,
        // The kernel writes the revision back whatever size we state.
        rest: [u64; 4],
    }
    let mut ids = [0u32; MAX_IDS as usize];
    let mut query = Query {
        link,
        attach_type: if ingress {
            BPF_TCX_INGRESS
        } else {
            BPF_TCX_EGRESS
        } as u32,
        ids: ids.as_mut_ptr() as u64,
        count: MAX_IDS,
        ..Query::default()
    };
    // SAFETY: `ids` has room for `count` entries.
    match unsafe { bpf(bpf_cmd::BPF_PROG_QUERY, &mut query) } {
        Ok(_) => Ok(Some(ids.into_iter().take(query.count as usize).collect())),
        Err(error) if error.raw_os_error() == Some(libc::EINVAL) => Ok(None),
        Err(error) => Err(error),
    }
}

/// Puts a program first or last on the hook, or in the place of `old` with no gap.
pub fn tcx_attach(
    link: u32,
    new: BorrowedFd<'_>,
    old: Option<BorrowedFd<'_>>,
    first: bool,
) -> io::Result<()> {
    let end = if first { BPF_F_BEFORE } else { BPF_F_AFTER };
    let (flags, old) = old.map_or((end, 0), |old| (BPF_F_REPLACE, number(old)));
    let attr = [link, number(new), BPF_TCX_EGRESS as u32, flags, old, old];
    without_addresses(bpf_cmd::BPF_PROG_ATTACH, attr)
}

pub fn tcx_detach(link: u32, program: BorrowedFd<'_>) -> io::Result<()> {
    let attr = [link, number(program), BPF_TCX_EGRESS as u32];
    without_addresses(bpf_cmd::BPF_PROG_DETACH, attr)
}

pub fn open_program(id: u32) -> io::Result<OwnedFd> {
    // SAFETY: the command takes no address.
    let fd = unsafe { bpf(bpf_cmd::BPF_PROG_GET_FD_BY_ID, &mut [id]) }?;
    let fd = fd.try_into().map_err(io::Error::other)?;
    // SAFETY: the kernel has just opened it for us.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}

/// A program's name and maps. aya can say this only of a program that it loaded or searched for.
pub fn describe_program(program: BorrowedFd<'_>) -> io::Result<(String, Vec<u32>)> {
    #[repr(C)]
    struct Request {
        fd: u32,
        size: u32,
        info: u64,
    }
    let mut ids = [0u32; MAX_IDS as usize];
    // SAFETY: the structure is all integers.
    let mut info: bpf_prog_info = unsafe { std::mem::zeroed() };
    info.nr_map_ids = MAX_IDS;
    info.map_ids = ids.as_mut_ptr() as u64;
    let mut request = Request {
        fd: number(program),
        size: size_of_val(&info).try_into().map_err(io::Error::other)?,
        info: &raw mut info as u64,
    };
    // SAFETY: `info` has the size stated, and `ids` has room for `nr_map_ids` entries.
    unsafe { bpf(bpf_cmd::BPF_OBJ_GET_INFO_BY_FD, &mut request) }?;
    let name = info.name.iter().take_while(|byte| **byte != 0);
    Ok((
        name.map(|byte| char::from(byte.to_ne_bytes()[0])).collect(),
        ids.into_iter().take(info.nr_map_ids as usize).collect(),
    ))
}

/// Keeps a map alive for as long as a program that does not use it.
pub fn bind_map(program: BorrowedFd<'_>, map: BorrowedFd<'_>) -> io::Result<()> {
    without_addresses(bpf_cmd::BPF_PROG_BIND_MAP, [number(program), number(map)])
}

#[repr(C)]
struct Element {
    map: u32,
    padding: u32,
    key: u64,
    value: u64,
}

/// # Safety
///
/// `map` must be an array, and `value` valid for its value size.
unsafe fn first_element(command: bpf_cmd, map: BorrowedFd<'_>, value: *mut u8) -> io::Result<()> {
    let key = 0u32;
    let mut element = Element {
        map: number(map),
        padding: 0,
        key: &raw const key as u64,
        value: value as u64,
    };
    // SAFETY: an array's key has four bytes, and the caller vouches for the value.
    unsafe { bpf(command, &mut element) }.map(drop)
}

/// Makes an array of one value with so many bytes.
pub fn create_array(name: &str, size: usize) -> io::Result<MapData> {
    let size = size.try_into().map_err(io::Error::other)?;
    let kind = aya_obj::generated::bpf_map_type::BPF_MAP_TYPE_ARRAY as u32;
    let definition = aya_obj::Map::new_from_params(kind, 4, size, 1, 0);
    MapData::create(definition, name, None).map_err(io::Error::other)
}

/// Makes a frozen array whose one value is `bytes`. aya's arrays have a size fixed at compile time.
pub fn create_blob(name: &str, bytes: &[u8]) -> io::Result<MapData> {
    let map = create_array(name, bytes.len())?;
    let fd = map.fd().as_fd();
    // SAFETY: the array was made with this value size, and an update only reads the value.
    unsafe { first_element(bpf_cmd::BPF_MAP_UPDATE_ELEM, fd, bytes.as_ptr().cast_mut()) }?;
    without_addresses(bpf_cmd::BPF_MAP_FREEZE, [number(fd)])?;
    Ok(map)
}

pub fn read_blob(map: &MapData) -> io::Result<Vec<u8>> {
    let info = map.info().map_err(io::Error::other)?;
    if !matches!(info.map_type(), Ok(MapType::Array)) {
        return Err(io::Error::other("the map is not an array"));
    }
    let mut bytes = vec![0; info.value_size() as usize];
    // SAFETY: it is an array, and the buffer has its value size.
    unsafe {
        first_element(
            bpf_cmd::BPF_MAP_LOOKUP_ELEM,
            map.fd().as_fd(),
            bytes.as_mut_ptr(),
        )
    }?;
    Ok(bytes)
}

/// Makes the descriptor `target` refer to the same map as `source`.
pub fn redirect(source: BorrowedFd<'_>, target: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: `target` stays open and stays its owner's to close; only what it refers to changes.
    match unsafe { libc::dup3(source.as_raw_fd(), target.as_raw_fd(), libc::O_CLOEXEC) } {
        0.. => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
