//! Where whoever follows a line reports. It is a map that only that process holds, so it is gone as soon as
//! the process is.

use aya::maps::{Array, Map, MapData};
use bytemuck::{Pod, Zeroable};

use crate::Result;
use crate::error::During;
use crate::kernel::bpf::maps::Raw;
use crate::kernel::bpf::sys;

const NAME: &str = "rifo_board";
const ACTION: &str = "report on the line";

/// What is known of one direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Posting {
    /// The seconds of the queue beyond us, if any peers speak.
    pub delay: f64,
    /// The line's bits a second, or 0.
    pub capacity: f64,
    /// When the rate last changed, on the monotonic clock.
    pub changed: f64,
    /// The number of the reason for that.
    pub reason: u16,
    pub is_probing: u16,
    pub peers: u32,
}

pub struct Board {
    pub id: u32,
    map: Array<MapData, Raw<[Posting; 2]>>,
}

impl Board {
    pub fn new() -> Result<Self> {
        let map = sys::create_array(NAME, size_of::<[Posting; 2]>()).during(ACTION)?;
        Ok(Self {
            id: map.info().during(ACTION)?.id(),
            map: Map::Array(map).try_into().during(ACTION)?,
        })
    }

    pub fn post(&mut self, postings: [Posting; 2]) -> Result<()> {
        self.map.set(0, Raw(postings), 0).during(ACTION)
    }

    /// `None` if the one with this number is gone.
    pub fn read(id: u32) -> Option<[Posting; 2]> {
        let map = MapData::from_id(id).ok()?;
        (map.info().ok()?.name_as_str() == Some(NAME)).then_some(())?;
        bytemuck::try_pod_read_unaligned(&sys::read_blob(&map).ok()?).ok()
    }
}
