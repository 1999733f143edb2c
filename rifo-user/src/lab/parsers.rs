//! The parsers that we wrote ourselves, each as a function of any bytes, for `cargo xtask fuzz` and for
//! the test of what that has found. Each also does with its result what the commands do.

use std::fmt::{Debug, Display};
use std::hint::black_box;
use std::str::FromStr;

use rifo_common::census::Ends;
use rifo_common::packet::beat::Beat;
use rifo_common::packet::{self, Framing, quic, vital};

use crate::kernel::bpf::btf::Btf;
use crate::kernel::netlink::link::Link;
use crate::kernel::netlink::qdisc::Node;
use crate::kernel::queue::Tree;
use crate::kernel::record::Record;
use crate::kernel::shaper::{self, Filter};
use crate::kernel::{bpf, netlink};
use crate::pattern::Pattern;
use crate::settings::{Buffer, Download, Handle, Rank, Rate, Share, matches};

/// It panics only if it has found a fault.
pub type Parser = fn(&[u8]);

pub const ALL: &[(&str, Parser)] = &[
    ("packet", frame),
    ("netlink", replies),
    ("btf", types),
    ("record", record),
    ("units", units),
    #[cfg(feature = "switch")]
    ("switch", crate::tofino::parts::exercise),
];

fn frame(bytes: &[u8]) {
    for framing in [Framing::Ethernet, Framing::Raw] {
        let parsed = packet::parse(bytes, framing, 7, Some(5555));
        // The short way must never pass what the long one would rank.
        assert!(packet::screen(bytes, framing).is_ok() || parsed.is_err());
        black_box(parsed.map(|it| (it.header_rank(), it.sequence())).ok());
        black_box((
            vital::kind(bytes, framing).ok(),
            quic::is_handshake(bytes, framing),
        ));
        black_box(Ends::default().read(bytes, framing));
        black_box([true, false].map(|it| Beat::default().read(bytes, framing, it)));
    }
}

fn tree(tree: &Tree, link: &Link) {
    for qdisc in &tree.qdiscs {
        black_box((tree.rate(qdisc), tree.limit(qdisc, link), tree.kinds(qdisc)));
        black_box((
            tree.scheduler(qdisc),
            tree.is_lockless(qdisc),
            qdisc.mirrors_to(),
        ));
    }
    black_box((shaper::bucket(tree), shaper::is_shared(tree, link)));
    if shaper::obstacle(tree).is_none() {
        black_box(shaper::restoring(tree, link));
    }
}

fn ethernet() -> Link {
    Link {
        hardware_type: libc::ARPHRD_ETHER,
        mtu: 1500,
        max_mtu: 9000,
        tx_queues: 4,
        ..Link::default()
    }
}

fn replies(bytes: &[u8]) {
    let nodes: Vec<Node> = netlink::exercise(bytes);
    let mut found = Tree::without_classes(&nodes);
    found.filters = nodes.iter().cloned().map(Filter::new).collect();
    found.classes = nodes;
    tree(&found, &ethernet());
}

fn types(bytes: &[u8]) {
    let Some(btf) = Btf::new(bytes.into()) else {
        return;
    };
    black_box(btf.function("f").map(|it| it.id));
    for path in ["a", "a.b"] {
        let field = btf.structure("s").and_then(|it| it.field(path));
        // The loader adds up a few of these.
        black_box(field.map(|(offset, it)| (4 * offset + 4 * it.size(), it.array_length())));
    }
}

fn record(bytes: &[u8]) {
    let (Ok(record), link) = (Record::decode(bytes), ethernet()) else {
        return;
    };
    let again = record.encode().and_then(|it| Record::decode(&it));
    assert_eq!(again.ok().as_ref(), Some(&record));
    black_box(bpf::config::for_record(&record, &link).is_ok());
    black_box(bpf::rules::tables(&record));
    black_box((record.options).resolve(record.tuning, &record.link, record.discipline));
    black_box(
        record
            .spellings()
            .filter_map(|it| it.2.doubt(it.0, it.1))
            .count(),
    );
    if let Some(shaper) = &record.shaper {
        tree(&shaper.displaced, &link);
    }
}

fn units(bytes: &[u8]) {
    /// What is shown must be read as the same, since records hold it.
    fn survives<T: FromStr + Display + Debug + PartialEq>(text: &str) {
        if let Ok(value) = text.parse::<T>() {
            assert_eq!(value.to_string().parse().ok(), Some(value), "{text}");
        }
    }
    let text = &*String::from_utf8_lossy(bytes);
    survives::<Rate>(text);
    survives::<Download>(text);
    survives::<Buffer>(text);
    survives::<Share>(text);
    survives::<Handle>(text);
    survives::<Rank>(text);
    survives::<matches::Device>(text);
    survives::<matches::Prefix>(text);
    survives::<matches::Ports>(text);
    survives::<matches::Protocol>(text);
    survives::<matches::CodePoint>(text);
    survives::<matches::Mark>(text);
    survives::<matches::Service>(text);
    survives::<matches::Cgroup>(text);
    black_box((
        Rate::doubt(text),
        text.parse().map(|it: Share| it.of(u32::MAX)).ok(),
    ));
    black_box(text.parse::<crate::tofino::Route>().is_ok());
    black_box(Pattern::new(text).map(|it| it.matches("enp0s31f6.4094")));
}
