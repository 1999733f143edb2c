//! The kinds of lanes that kernels have, each of which `RIFO_WITHOUT` can bring about on Debian's.

use crate::common::RIFO;
use crate::support::Lab;

#[derive(Clone, Copy, Debug)]
pub struct LaneKinds {
    /// The qdisc that chooses between the lanes.
    pub order: &'static str,
    /// That of each lane.
    pub queue: &'static str,
}

impl LaneKinds {
    pub const fn fair(order: &'static str) -> Self {
        let queue = "fq_codel";
        Self { order, queue }
    }

    pub const fn fifo(order: &'static str) -> Self {
        let queue = "bfifo";
        Self { order, queue }
    }

    pub fn exist_or_skip(self, lab: &Lab) -> bool {
        [self.order, self.queue].iter().all(|kind| {
            let script = format!("tc qdisc add dev lo root {kind}; exec tc qdisc del dev lo root");
            lab.sh_or_skip(&script)
        })
    }

    /// Attaches to `lab0` as on a kernel that has nothing better.
    #[track_caller]
    pub fn attach(self, lab: &Lab, flags: &str) {
        self.run(lab, &format!("attach lab0 {flags}"));
    }

    /// Runs any command in the same way.
    #[track_caller]
    pub fn run(self, lab: &Lab, arguments: &str) {
        let mut better = vec!["prio", "fq_codel"];
        better.retain(|it| ![self.order, self.queue].contains(it));
        let without = better.join(",");
        let command = format!("RIFO_WITHOUT={without} {RIFO} {arguments}");
        lab.command("env", &command).ok();
    }

    /// The device has these lanes under a shaper.
    #[track_caller]
    pub fn assert_on(self, lab: &Lab, device: &str) {
        let [mut found, mut expected] = [
            lab.qdiscs(device),
            [self.queue, self.order, "htb", "tbf"]
                .map(String::from)
                .into(),
        ];
        // Only some ranks have a bulk lane that `htb` divides.
        found.push("htb".into());
        for kinds in [&mut found, &mut expected] {
            kinds.sort_unstable();
            kinds.dedup();
        }
        assert_eq!(found, expected);
    }
}
