//! Typed access to a loaded program's maps.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::os::fd::AsFd;

use aya::maps::{Array, Map, MapData, PerCpuArray};
use bytemuck::Pod;
use rifo_common::gate::Gate;
use rifo_common::maps::{Counters, Shared};
use rifo_common::rule::Registers;
use rifo_common::settings::{Live, Revision};

use super::sys;
use crate::error::During;
use crate::{Error, Result};

pub const STATE: &str = "rifo_state";
pub const FLOWS: &str = "rifo_flows";
pub const COUNTERS: &str = "rifo_counters";
pub const RECORD: &str = "rifo_record";
pub const LEASE: &str = "rifo_lease";
pub const CENSUS: &str = "rifo_census";
pub const PERMIT: &str = "rifo_permit";
pub const LIVE: &str = ".data.live";
pub const OWNERS: &str = "rifo_owners";
pub const DEVICES: &str = ".data.devices";
pub const STRETCHES: &str = "rifo_stretches";
pub const RULINGS: &str = "rifo_rulings";
pub const RULED: &str = "rifo_ruled";
pub const TALLIES: &str = "rifo_tallies";
pub const GATE: &str = ".data.gate";

/// Lets a type of `rifo-common`, which knows nothing of aya, cross into the kernel.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Raw<T>(pub T);

// SAFETY: both traits say that there is no padding, and that any bits are a valid value.
unsafe impl<T: Pod> aya::Pod for Raw<T> {}

/// Every map of one program, by name.
pub struct Maps(HashMap<String, MapData>);

impl Maps {
    pub fn open_all(ids: &[u32]) -> Result<Self> {
        const ACTION: &str = "open the program's maps";
        let open = |id| {
            let map = MapData::from_id(id).during(ACTION)?;
            let name = map.info().during(ACTION)?.name_as_str().map(str::to_owned);
            Ok((name.unwrap_or_default(), map))
        };
        ids.iter()
            .copied()
            .map(open)
            .collect::<Result<_>>()
            .map(Self)
    }

    pub fn get(&self, name: &str) -> Option<&MapData> {
        self.0.get(name)
    }

    /// aya's typed maps want to own their descriptor.
    pub fn open(&self, name: &str) -> Result<Map> {
        const ACTION: &str = "open a map";
        let map = self.get(name).ok_or_else(|| {
            Error::Refused(format!(
                "the attached program has no map {name}; attach it again"
            ))
        })?;
        let fd = map.fd().as_fd().try_clone_to_owned().during(ACTION)?;
        Map::from_map_data(MapData::from_fd(fd).during(ACTION)?).during(ACTION)
    }

    pub fn array<T: Pod>(&self, name: &str) -> Result<Array<MapData, Raw<T>>> {
        self.open(name)?.try_into().during("open a map")
    }

    pub fn state(&self) -> Result<Shared> {
        Ok(self
            .array(STATE)?
            .get(&0, 0)
            .during("read the registers")?
            .0)
    }

    /// The start of a map's one value, which another release may have made longer.
    fn start_of<T: Pod>(&self, name: &str) -> Result<T> {
        let bytes = self.get(name).map(sys::read_blob).transpose();
        let mut bytes = bytes.during("read a map")?.unwrap_or_default();
        bytes.resize(size_of::<T>(), 0);
        Ok(bytemuck::pod_read_unaligned(&bytes))
    }

    pub fn revision(&self) -> Result<Revision> {
        self.start_of(LIVE)
    }

    pub fn gate(&self) -> Result<Gate> {
        self.start_of(GATE)
    }

    pub fn set_live(&self, live: Live) -> Result<()> {
        let written = self.array(LIVE)?.set(0, Raw(live), 0);
        written.during("change the program's numbers")
    }

    /// Writes these entries of an array.
    pub fn fill<T: Pod>(
        &self,
        name: &str,
        entries: impl IntoIterator<Item = (u32, T)>,
    ) -> Result<()> {
        let mut map = self.array(name)?;
        (entries.into_iter())
            .try_for_each(|(index, it)| map.set(index, Raw(it), 0).during("store the rules"))
    }

    fn each_cpu(&self) -> Result<Vec<Counters>> {
        const ACTION: &str = "read the counters";
        let map: PerCpuArray<_, Raw<Counters>> = self.open(COUNTERS)?.try_into().during(ACTION)?;
        let parts = map.get(&0, 0).during(ACTION)?;
        Ok(parts.iter().map(|Raw(part)| *part).collect())
    }

    /// Summed over the CPUs.
    pub fn counters(&self) -> Result<Counters> {
        Ok(total(&self.each_cpu()?))
    }

    /// The state and the counters, with the length that the latest packet found. That is `None` if
    /// it could not be true.
    pub fn read(&self) -> Result<(Shared, Counters, Option<u32>)> {
        let (mut parts, state) = (self.each_cpu()?, self.state()?);
        let counter = |word| Registers::from_word(word).counter;
        let notes = (parts.iter_mut().map(Counters::per_cpu)).map(|it| (it.registers, it.length));
        let latest = notes
            .filter(|it| *it != (0, 0))
            .min_by_key(|(word, length)| {
                let age = counter(state.registers).wrapping_sub(counter(*word));
                (age, *word != state.registers, Reverse(*length))
            });
        let length = latest.map_or(Some(state.last_length), |it| it.1.try_into().ok());
        Ok((state, total(&parts), length))
    }
}

fn total(parts: &[Counters]) -> Counters {
    let mut sum = Counters::default();
    for part in parts {
        sum.add(part);
    }
    sum
}
