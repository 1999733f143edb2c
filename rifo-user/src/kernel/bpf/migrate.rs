//! Carries the flow table of formats 1 and 2 into today's.

use rifo_common::flow::Bucket as OldBucket;
use rifo_common::flows::table::Bucket;

use super::maps::{FLOWS, Maps, Raw};
use crate::Result;
use crate::error::During;
use crate::kernel::record::Record;
use crate::settings::{Lanes, Rank};

/// The first format in which a flow has today's layout.
pub const FLOWS_SINCE: u32 = 3;

/// Fills a new table from the one of the same size that `record`'s program has. What that program
/// writes from now until it is replaced is lost, which only blurs the estimates.
pub fn flows(record: &Record, old: &Maps, new: &Maps) -> Result<()> {
    const ACTION: &str = "take over the flows";
    let has_debts = record.format == 2
        && match record.settings.rank {
            Rank::Las => true,
            Rank::Stfq => false,
            _ => record.settings.lanes == Lanes::Two,
        };
    let mut table = new.array::<Bucket>(FLOWS)?;
    for (index, bucket) in (0..).zip(old.array::<OldBucket>(FLOWS)?.iter()) {
        let Raw(bucket) = bucket.during(ACTION)?;
        if bucket != OldBucket::default() {
            let [first, second] = [bucket.0, bucket.1].map(|it| it.migrated(has_debts));
            (table.set(index, Raw(Bucket(first, second)), 0)).during(ACTION)?;
        }
    }
    Ok(())
}
