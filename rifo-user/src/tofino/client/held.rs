//! The settings that a switch holds, turned back into what an operator would type.

use std::num::NonZeroU32;

use rifo_common::queue::Unit;

use super::Session;
use super::program::mismatch;
use super::wire::Row;
use crate::Result;
use crate::settings::{Arithmetic, Buffer, Rank, Share, Toggle, Tuning};
use crate::tofino::score;
use crate::tofino::tables::{self, NOTE_SCALE, Setting};

pub struct Held {
    pub tuning: Tuning,
    /// The bank of `exact`'s products that packets use.
    pub bank: u32,
    rows: Vec<Row>,
}

impl Held {
    pub fn buffer(&self) -> u32 {
        self.tuning.buffer.map_or(0, |it| it.size.get())
    }

    /// Whether writing these would change neither the settings nor the note.
    pub fn has(&self, wanted: &[Row]) -> bool {
        let has =
            |row: &Row| (self.rows.iter()).any(|it| it.table == row.table && it.satisfies(row));
        wanted.iter().all(has)
    }
}

/// The note's `k` if it gives this `G`. Otherwise an older release wrote the settings, and the
/// shortest decimal that does is the likeliest to have been typed.
fn share(noted: u32, buffer: u32, guaranteed: u32) -> Option<Share> {
    let scale = u64::from(NOTE_SCALE);
    let least = (u64::from(guaranteed) * scale).div_ceil(buffer.max(1).into());
    let rounded = (0..=9)
        .rev()
        .map(|it| least.next_multiple_of(10u64.pow(it)));
    let candidates = [noted.into()].into_iter().chain(rounded);
    candidates
        .filter_map(|parts| {
            format!("{}.{:09}", parts / scale, parts % scale)
                .parse()
                .ok()
        })
        .find(|it: &Share| it.of(buffer) == guaranteed)
}

impl Session {
    /// `None` while the rule is idle: before a set-up, and until one has been completed.
    pub(super) async fn held(&mut self) -> Result<Option<Held>> {
        let program = &self.program;
        let (name, arithmetic) = (tables::SETTINGS.0.name, program.arithmetic);
        let note = [(tables::REGISTER_INDEX, tables::NOTE.into())];
        let requests = [
            Setting::new(name, &[], &[]),
            Setting::new(tables::MAX, &note, &[]),
            // This fails if the switch has been given another arithmetic since it described itself.
            Setting::new(score::hallmark(arithmetic.into()).name, &[], &[]),
        ];
        let requests = requests.iter().map(|it| program.setting(it));
        let rows = self.fetch(requests.collect::<Result<_>>()?).await?;

        let read = |name, field| {
            let table = self.program.table(name)?;
            let row = rows.iter().find(|it| it.table == table.id);
            row.map_or(Ok(0), |row| {
                table.number::<u32>(row, field).map_err(mismatch)
            })
        };
        let values = tables::SETTINGS
            .1
            .parameters
            .iter()
            .map(|it| read(name, it));
        let values = values.collect::<Result<Vec<_>>>()?;
        let [
            tracking_range,
            buffer @ (1..),
            guaranteed,
            port @ (1..),
            scale,
            enforce,
        ] = values[..]
        else {
            return Ok(None);
        };
        let tuning = Tuning {
            tracking_range: NonZeroU32::new(tracking_range),
            buffer: Some(Buffer::new(buffer.into(), Unit::Packets)),
            guaranteed: share(read(tables::MAX, tables::COUNTER)?, buffer, guaranteed),
            rank: port.try_into().ok().map(Rank::Header),
            arithmetic: Some(arithmetic),
            observe: Some(if enforce == 0 {
                Toggle::On
            } else {
                Toggle::Off
            }),
            ..Tuning::default()
        };
        let bank = u32::from(arithmetic == Arithmetic::Exact) & scale;
        Ok(Some(Held { tuning, bank, rows }))
    }
}

#[cfg(test)]
mod tests {
    use super::share;

    #[test]
    fn k_is_the_noted_one_or_the_shortest_that_gives_g() {
        let shown =
            |noted, buffer, guaranteed| share(noted, buffer, guaranteed).unwrap().to_string();
        assert_eq!(shown(290_000_000, 20, 5), "0.29");
        assert_eq!(shown(0, 20, 5), "0.25");
        assert_eq!(shown(290_000_000, 465, 46), "0.1");
        assert_eq!(shown(u32::MAX, 7, 7), "1");
        for guaranteed in (0..=65_535).step_by(257) {
            assert_eq!(share(0, 65_535, guaranteed).unwrap().of(65_535), guaranteed);
        }
    }
}
