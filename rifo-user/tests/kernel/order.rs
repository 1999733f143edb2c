//! Who leaves first. Each test holds the queue still, fills it, and then lets it go.

use std::time::Duration;

use bytes::Bytes;
use rifo_common::rank::DEFAULT_HEADER_PORT;
use rifo_user::lab::frame::Datagram;

use crate::kinds::LaneKinds;
use crate::sluice::{Sluice, payload};
use crate::support::{Lab, hooks, skip, unstalled};
use crate::wire::frame;

const HEAVY: u8 = b'H';
const LIGHT: u8 = b'L';
/// The heavy packets that are there first.
const BACKLOG: usize = 48;
/// The light ones. A fair queue would let a single one pass by itself, whatever its lane. These it
/// would only alternate with the backlog.
const BURST: usize = 24;

/// RIFO forgets a flow that is silent for two seconds, and the commands between two bursts take the rest.
const STALL: Duration = Duration::from_secs(1);
/// RIFO forgives a flow its past at the rate that it was given. At this one that takes minutes.
const BOTH_WAYS: &str = "--rate 8kbit --download 8kbit";
/// The rule admits everything, so that the lanes alone decide.
const ROOMY: &str = "-B 1mb -k 100%";

/// A packet of the heavy flow or the light one. Only a `ranked` one says which it is.
fn packet(label: u8, ranked: bool) -> Bytes {
    let (rank, dscp) = match (ranked, label) {
        (false, _) => (0, 0),
        (_, LIGHT) => (10, 46),
        _ => (90, 0),
    };
    let mut packet = Datagram::udp(DEFAULT_HEADER_PORT, &payload(rank, label));
    packet.traffic_class = dscp << 2;
    // The low byte of the source port.
    packet.body[1] = label;
    packet.frame()
}

/// How much of a backlog leaves before a burst that came after it has left.
fn ahead_of_the_burst(sluice: &Sluice<'_>, heavy: &[u8], light: &[u8]) -> usize {
    sluice.close();
    sluice.queue(&[heavy; BACKLOG]);
    sluice.queue(&[light; BURST]);
    sluice.open();
    let places = sluice.labels().enumerate();
    let last = places.filter(|it| it.1 == LIGHT).nth(BURST - 1);
    last.unwrap().0 + 1 - BURST
}

/// [`ahead_of_the_burst`] going out and coming in, once RIFO knows both flows.
fn ahead_both_ways(lab: &Lab, kinds: Option<LaneKinds>, ranked: bool) -> [usize; 2] {
    let [heavy, light] = [HEAVY, LIGHT].map(|it| packet(it, ranked));
    [Sluice::outward, Sluice::inward].map(|way| {
        let sluice = way(lab);
        kinds.inspect(|it| it.assert_on(lab, &sluice.device));
        sluice.open();
        sluice.pass(&[&light]);
        // Every flow is light for its first 72 KiB.
        sluice.pass(&[&heavy; 80]);
        ahead_of_the_burst(&sluice, &heavy, &light)
    })
}

#[track_caller]
fn assert_light_leaves_first(kinds: LaneKinds, flags: &str) {
    if !kinds.exist_or_skip(&Lab::new()) {
        return;
    }
    let ahead = unstalled(STALL, || {
        let lab = Lab::new();
        kinds.attach(&lab, &format!("{BOTH_WAYS} {flags}"));
        ahead_both_ways(&lab, Some(kinds), flags.contains("--rank"))
    });
    // `htb` gives bulk its eighth, in turns of a few packets.
    let most = if kinds.order == "prio" { 0 } else { BURST / 2 };
    assert!(
        ahead.iter().all(|it| *it <= most),
        "{ahead:?} left first with {kinds:?} and {flags}"
    );
}

#[test]
fn light_packets_pass_a_backlog_in_fair_lanes_with_the_defaults() {
    for order in ["prio", "htb"] {
        assert_light_leaves_first(LaneKinds::fair(order), "");
    }
}

#[test]
fn light_packets_pass_a_backlog_in_fifo_lanes() {
    for order in ["prio", "htb"] {
        assert_light_leaves_first(LaneKinds::fifo(order), &format!("{ROOMY} --lanes 2"));
    }
}

#[test]
fn packets_with_a_better_rank_pass_a_backlog() {
    for kinds in [LaneKinds::fair("htb"), LaneKinds::fifo("htb")] {
        for rank in ["dscp", "header"] {
            assert_light_leaves_first(kinds, &format!("{ROOMY} --lanes 2 --rank {rank}"));
        }
    }
}

/// At this rate only a fast machine could make a flow heavy. Frames without a rank are bulk too.
#[test]
fn light_packets_pass_a_backlog_from_the_fifo_lane_of_a_fast_link() {
    let lab = Lab::new();
    if !LaneKinds::fair("prio").exist_or_skip(&lab) {
        return;
    }
    lab.ok("attach lab0 --rate 5gbit");
    let lanes = &lab.stats()["lanes"];
    assert_eq!(
        [&lanes[0]["kind"], &lanes[1]["kind"]],
        ["bfifo", "fq_codel"]
    );
    let heavy = frame(&[&[0x88, 0xb5], &payload(0, HEAVY)]);
    let ahead = ahead_of_the_burst(&Sluice::outward(&lab), &heavy, &packet(LIGHT, false));
    assert_eq!(ahead, 0);
}

/// Attaches a program after all others that zeroes the control block, as Cilium's does.
fn wipe_control_blocks(lab: &Lab) {
    const CONTROL_BLOCK: u64 = 48;
    const TCX_EGRESS: u64 = 47;
    let call = |command: i32, attributes: &[u64]| {
        // SAFETY: the attributes, and all that they point to, outlive the call.
        let result = unsafe {
            libc::syscall(
                libc::SYS_bpf,
                command,
                attributes.as_ptr(),
                size_of_val(attributes),
            )
        };
        u64::try_from(result).unwrap_or_else(|_| panic!("{}", std::io::Error::last_os_error()))
    };
    // r0 = 0; cb[0..5] = r0; r0 = -1; exit.
    let stores = (0..5).map(|word| 0x0163 | (CONTROL_BLOCK + 4 * word) << 16);
    let code: Vec<u64> = [0xb7]
        .into_iter()
        .chain(stores)
        .chain([0xffff_ffff_0000_00b7, 0x95])
        .collect();
    let (instructions, licence) = (code.as_ptr() as u64, c"GPL".as_ptr() as u64);
    let program = call(5, &[3 | (code.len() as u64) << 32, instructions, licence]);
    lab.0.sender.run(|| {
        let index = u64::from(nix::net::if_::if_nametoindex("lab0").unwrap());
        call(8, &[index | program << 32, TCX_EGRESS, 0, 0]);
    });
}

#[test]
fn the_lanes_work_behind_a_program_that_wipes_the_control_block() {
    if !hooks().contains(&"tcx") {
        return skip("this kernel has no TCX");
    }
    let lab = Lab::new();
    lab.ok(&format!(
        "attach lab0 --rate 8kbit {ROOMY} --lanes 2 --rank dscp"
    ));
    wipe_control_blocks(&lab);
    assert_eq!(lab.stats()["program"]["behind"], 1);
    let [heavy, light] = [HEAVY, LIGHT].map(|it| packet(it, true));
    let ahead = ahead_of_the_burst(&Sluice::outward(&lab), &heavy, &light);
    assert!(ahead <= BURST / 2, "{ahead} left first");
}

/// This also shows that the tests above would notice lanes that do nothing.
#[test]
fn in_one_lane_light_packets_wait_for_the_whole_backlog() {
    let lab = Lab::new();
    lab.ok(&format!("attach lab0 {BOTH_WAYS} {ROOMY} --lanes 1"));
    assert_eq!(ahead_both_ways(&lab, None, false), [BACKLOG; 2]);
}

#[test]
fn a_connection_whose_rank_improves_does_not_overtake_its_own_packets() {
    const OTHER: u8 = u8::MAX;
    let segment = |port, dscp: u8, label| {
        let mut packet = Datagram::tcp(port, &payload(0, label)[12..]);
        packet.traffic_class = dscp << 2;
        packet.frame()
    };
    let own = |dscp, labels: std::ops::Range<u8>| {
        labels.map(|it| segment(1, dscp, it)).collect::<Vec<_>>()
    };
    let lab = Lab::new();
    // So fast a link forgives the flow at once, and only its queued packets hold it back. A fair
    // queue might drop some of those for having waited.
    let flags = format!("--rate 100mbit --download 100mbit {ROOMY} --lanes 2 --rank dscp");
    LaneKinds::fifo("htb").attach(&lab, &flags);
    for way in [Sluice::outward, Sluice::inward] {
        let sluice = way(&lab);
        let mut labels = unstalled(STALL, || {
            sluice.close();
            sluice.queue(&own(0, 0..40));
            sluice.queue(&own(46, 40..48));
            sluice.queue(&[segment(2, 46, OTHER)]);
            sluice.open();
            sluice.labels().take(49).collect::<Vec<_>>()
        });
        // The better rank does pass the backlog, where that reorders nothing.
        let other = labels.iter().position(|it| *it == OTHER).unwrap();
        assert!(other < 40, "{labels:?}");
        labels.remove(other);
        assert_eq!(labels, (0..48).collect::<Vec<_>>());

        // Once its packets have left, the connection has the lane of its new rank.
        sluice.pass(&own(46, 0..1));
        sluice.close();
        sluice.queue(&vec![segment(3, 0, OTHER); 40]);
        sluice.queue(&own(46, 1..2));
        sluice.open();
        let labels = sluice.labels().take(41).collect::<Vec<_>>();
        assert!(labels[..40].contains(&1), "{labels:?}");
    }
}
