//! The two filters on an interface's ingress hook that lead to its ifb.
//!
//! What comes back from an ifb skips the ingress hook. So they are the very last filters there, and
//! every other program and filter has had its say by then.

use std::os::fd::{AsFd, BorrowedFd};

use aya::programs::TestRunOptions;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage::{
    DelQueueDiscipline, DelTrafficFilter, NewQueueDiscipline, NewTrafficFilter,
};
use rifo_common::gate::{Gate, Way};

use crate::error::During;
use crate::kernel::bpf::maps::{self, Maps, Raw};
use crate::kernel::bpf::program::Program;
use crate::kernel::bpf::sys;
use crate::kernel::hook;
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::filter::{CLSACT_EGRESS, CLSACT_INGRESS, Mirred};
use crate::kernel::netlink::link::Link;
use crate::kernel::netlink::qdisc::Node;
use crate::{Error, Result};

const PRIORITY: u16 = u16::MAX;
/// Of the filter that redirects, and of the one that makes blanks. The newer runs first.
const HANDLES: [u32; 2] = [0x71f0, 0x71f1];

fn filter(handle: u32) -> Node {
    Node {
        parent: CLSACT_INGRESS,
        ..Node::bpf_filter(PRIORITY, handle)
    }
}

/// With the head of their priority.
fn is_ours(it: &Node) -> bool {
    let ours = filter(0);
    (&it.kind, it.info, it.chained) == (&ours.kind, ours.info, false)
        && (it.handle == 0 || HANDLES.contains(&it.handle))
}

/// The gate as it is in the kernel.
pub struct Installed {
    pub state: Gate,
    /// The programs and filters that run before it.
    pub ahead: usize,
}

impl Installed {
    /// `None` unless both filters are there, and lead to this ifb.
    pub fn find(netlink: &Netlink, link: &Link, ifb: &Link) -> Result<Option<Self>> {
        const ACTION: &str = "inspect the ingress filters";
        let filters = netlink.filters(link.index, CLSACT_INGRESS)?;
        let program = |handle| {
            let found = filters.iter().find(|it| is_ours(it) && it.handle == handle);
            found
                .filter(|it| it.mirrors_to() == Some(ifb.index))?
                .program_id()
        };
        let [Some(id), Some(_)] = HANDLES.map(program) else {
            return Ok(None);
        };
        let program = sys::open_program(id).during(ACTION)?;
        let (_, ids) = sys::describe_program(program.as_fd()).during(ACTION)?;
        let programs = sys::tcx_query(link.index, true).during(ACTION)?;
        let others = filters.iter().filter(|it| it.is_filter() && !is_ours(it));
        Ok(Some(Self {
            state: Maps::open_all(&ids)?.gate()?,
            ahead: programs.map_or(0, |it| it.len()) + others.count(),
        }))
    }
}

/// Whether any of the gate is there.
pub fn is_present(netlink: &Netlink, link: &Link) -> Result<bool> {
    let filters = netlink.filters(link.index, CLSACT_INGRESS)?;
    Ok(filters.iter().any(|it| is_ours(it) && it.handle != 0))
}

/// Fails if the last place is taken. Changes nothing.
pub fn check(netlink: &Netlink, link: &Link) -> Result<()> {
    let filters = netlink.filters(link.index, CLSACT_INGRESS)?;
    let rival = |it: &Node| it.priority() == PRIORITY && !it.chained && !is_ours(it);
    if filters.iter().any(rival) {
        return Err(Error::Refused(format!(
            "--download must be the last ingress filter of {}, and another has priority \
             {PRIORITY}; give that one a lower number",
            link.shown()
        )));
    }
    Ok(())
}

/// Puts both filters there in one step, or in the place of those that are there. Returns the
/// gate's state after one packet.
pub fn install(netlink: &Netlink, link: &Link, ifb: &Link, program: &Program) -> Result<Gate> {
    let state = rehearse(netlink, link, ifb, program)?;
    if Way::of(state.latest) == Way::NoDevice {
        let cause = "the program cannot find the ifb for downloads through it";
        return Err(Error::Btf(cause.into()));
    }
    let request = |handle, fd: BorrowedFd<'_>, action| {
        let filter = filter(handle).with_action(fd, action, ifb.index);
        let flags = NLM_F_CREATE | NLM_F_REPLACE;
        (NewTrafficFilter(filter.message(link.index)), flags)
    };
    let qdisc = (hook::ingress_qdisc(netlink, link)?.is_none()).then(|| {
        (
            NewQueueDiscipline(hook::clsact(link)),
            NLM_F_CREATE | NLM_F_EXCL,
        )
    });
    let filters = [
        request(HANDLES[0], program.fd(), Mirred::Redirect),
        request(
            HANDLES[1],
            program.toll().unwrap_or(program.fd()),
            Mirred::Mirror,
        ),
    ];
    match netlink.send("add the ingress filters", qdisc.into_iter().chain(filters)) {
        Err(error) if error.is(libc::ENOENT) => Err(Error::Refused(
            "this kernel cannot lead downloads to an ifb; install the modules sch_ingress, cls_bpf \
             and act_mirred, or leave out --download"
                .into(),
        )),
        sent => sent.map(|_| state),
    }
}

/// Tries the program on a packet that goes nowhere, and lets it carry on its predecessor's counts.
fn rehearse(netlink: &Netlink, link: &Link, ifb: &Link, program: &Program) -> Result<Gate> {
    const ACTION: &str = "prepare the ingress filters";
    // The start of `struct __sk_buff`, up to `ifindex`.
    let mut context = [0; 11];
    context[10] = link.index;
    program.test_run(TestRunOptions {
        data_in: Some(&[0; 64]),
        ctx_in: Some(context.map(u32::to_ne_bytes).as_flattened()),
        ..TestRunOptions::default()
    })?;
    let mut map = program.maps()?.array::<Gate>(maps::GATE)?;
    let Raw(mut state) = map.get(&0, 0).during(ACTION)?;
    let old = Installed::find(netlink, link, ifb)?.map_or_else(Gate::default, |it| it.state);
    (state.packets, state.blanks) = (old.packets, old.blanks);
    state.unseen = (netlink.refresh(link)?.received_packets).wrapping_sub(old.packets.iter().sum());
    state.received = link.received_packets;
    map.set(0, Raw(state), 0).during(ACTION)?;
    Ok(state)
}

/// Removes the filters, and the clsact qdisc if it is ours and nobody else has a filter there by now.
pub fn remove(netlink: &Netlink, link: &Link, owns_clsact: bool) -> Result<()> {
    let filters = netlink.filters(link.index, CLSACT_INGRESS)?;
    let alone = owns_clsact
        && filters.iter().all(is_ours)
        && netlink.filters(link.index, CLSACT_EGRESS)?.is_empty()
        && hook::ingress_qdisc(netlink, link)?.is_some_and(|it| it.kind == "clsact");
    let requests: Vec<_> = if alone {
        vec![(DelQueueDiscipline(hook::clsact(link)), 0)]
    } else {
        let ours = filters.iter().filter(|it| is_ours(it) && it.handle != 0);
        ours.map(|it| (DelTrafficFilter(filter(it.handle).message(link.index)), 0))
            .collect()
    };
    if !requests.is_empty() {
        netlink.send("remove the ingress filters", requests)?;
    }
    Ok(())
}
