//! The embedded object file, linked against the running kernel.

use std::ops::Range;

use object::{Object, ObjectSection, SectionKind};
use rifo_common::layout::{CALL_CAST_TO_KERN_CTX, CALL_RDONLY_CAST, Layout, OFFSET_PLACEHOLDER};

use super::btf::Btf;
use super::layout::Casts;
use crate::error::During;
use crate::{Error, Result};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/rifo.o"));

type Instruction = [u8; 8];

const CALL: u8 = 0x85;
/// The register byte of a call to a helper, and of a call to a kernel function.
const HELPER: u8 = 0x00;
const KERNEL_FUNCTION: u8 = 0x20;
/// `r0 = r1`.
const MOVE: Instruction = [0xbf, 0x10, 0, 0, 0, 0, 0, 0];

fn call(kind: u8, number: u32) -> Instruction {
    let [a, b, c, d] = number.to_le_bytes();
    [CALL, kind, 0, 0, a, b, c, d]
}

/// The object with its placeholders resolved. Without `casts` the calls lie in dead code, but the
/// kernel checks every call before it finds that out.
pub fn linked(casts: Option<Casts>, layout: &Layout) -> Result<Vec<u8>> {
    let resolve = |pick: fn(Casts) -> u32| casts.map_or(MOVE, |it| call(KERNEL_FUNCTION, pick(it)));
    let patches = [
        (
            call(HELPER, CALL_CAST_TO_KERN_CTX),
            resolve(|it| it.to_kern_ctx),
        ),
        (call(HELPER, CALL_RDONLY_CAST), resolve(|it| it.rdonly)),
    ];
    let mut bytes = OBJECT.to_vec();
    let file = object::File::parse(OBJECT).during("parse the embedded program")?;
    for section in file.sections().filter(|it| it.kind() == SectionKind::Text) {
        for instruction in bytes[range(&section)].as_chunks_mut().0 {
            if let Some((_, resolved)) = patches.iter().find(|(from, _)| from == instruction) {
                *instruction = *resolved;
            } else {
                resolve_load(instruction, layout)?;
            }
        }
    }
    Ok(bytes)
}

fn range<'a>(section: &impl ObjectSection<'a>) -> Range<usize> {
    let (start, size) = section.file_range().unwrap_or_default();
    let [start, size] = [start, size].map(|it| usize::try_from(it).unwrap_or_default());
    start..start + size
}

/// The verifier checks an exported function by its signature, and it takes the kernel's own BTF to
/// recognise the packet there. Without that, it must follow each call of those that take the packet.
pub fn unexported(mut object: Vec<u8>) -> Result<Vec<u8>> {
    const STATIC: u8 = 0;
    let file = object::File::parse(OBJECT).during("parse the embedded program")?;
    let section = file.section_by_name(".BTF");
    let types = &mut object[section.as_ref().map_or(0..0, range)];
    if let Some(btf) = Btf::new(types.into()) {
        btf.linkages("__sk_buff").for_each(|at| types[at] = STATIC);
    }
    Ok(object)
}

fn resolve_load(instruction: &mut Instruction, layout: &Layout) -> Result<()> {
    const CLASS_AND_MODE: u8 = 0xe7;
    const LOAD: u8 = 0x61;
    let offsets: &[u32] = bytemuck::must_cast_slice(std::slice::from_ref(layout));
    let placeholder = i16::from_le_bytes([instruction[2], instruction[3]]);
    let slot = usize::try_from(placeholder.saturating_sub(OFFSET_PLACEHOLDER)).ok();
    if instruction[0] & CLASS_AND_MODE == LOAD
        && let Some(offset) = slot.and_then(|slot| offsets.get(slot / 4))
    {
        let offset =
            i16::try_from(*offset).map_err(|_| Error::Btf("a structure is too large".into()))?;
        instruction[2..4].copy_from_slice(&offset.to_le_bytes());
    }
    Ok(())
}
