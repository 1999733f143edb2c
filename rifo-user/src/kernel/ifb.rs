//! The ifb device, on which what an interface receives can wait in a queue.

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::RouteNetlinkMessage::{DelLink, NewLink, SetLink};
use netlink_packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InfoKind, LinkAttribute, LinkFlags, LinkInfo,
    LinkMessage,
};
use rifo_common::gate::ADDRESS_PREFIX;

use crate::kernel::attached::Attached;
use crate::kernel::netlink::Netlink;
use crate::kernel::netlink::link::Link;
use crate::{Error, Result};

/// A card may well take in full frames although the MTU is lower.
const LEAST_MTU: u32 = 1500;

/// It comes from the interface's number, which fits whatever its name, and outlasts a rename.
fn name(owner: &Link) -> String {
    format!("rifo{}", owner.index)
}

fn creation(name: String, address: [u8; 6]) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.attributes = vec![
        LinkAttribute::IfName(name),
        LinkAttribute::Address(address.into()),
        LinkAttribute::LinkInfo(vec![LinkInfo::Kind(InfoKind::Ifb)]),
    ];
    message
}

fn about(ifb: &Link, attributes: Vec<LinkAttribute>) -> LinkMessage {
    let mut message = LinkMessage::default();
    (message.header.index, message.attributes) = (ifb.index, attributes);
    message
}

/// The ifb as the other direction of its interface: with that one's name and frames.
pub fn view(ifb: &Link, owner: &Link) -> Link {
    let mtu = owner.mtu.max(LEAST_MTU);
    Link {
        name: owner.name.clone(),
        hardware_type: owner.hardware_type,
        mtu,
        // The gate lets larger frames pass, so the shaper needs no room for them.
        max_mtu: mtu,
        ..ifb.clone()
    }
}

/// Fails unless [`provide`] can work. Changes nothing.
pub fn check(netlink: &Netlink, owner: &Link) -> Result<()> {
    if netlink.ifb_of(owner)?.is_some() {
        return Ok(());
    }
    let name = name(owner);
    if netlink.link(&name).is_ok() {
        return Err(Error::Refused(format!(
            "--download needs the name {name} for its ifb, and another interface has it; rename \
             that one"
        )));
    }
    // The kernel looks for the driver first, and that then refuses the address.
    let request = (NewLink(creation(name, [0; 6])), NLM_F_CREATE | NLM_F_EXCL);
    match netlink.send("look for the ifb driver", [request]) {
        Err(error) if error.is(libc::EOPNOTSUPP) => Err(Error::Refused(
            "this kernel has no ifb device to queue downloads on; install the module ifb, or leave \
             out --download"
                .into(),
        )),
        Err(error) if !error.is(libc::EADDRNOTAVAIL) => Err(error),
        _ => Ok(()),
    }
}

/// Makes the ifb unless it is there, and brings it up.
pub fn provide(netlink: &Netlink, owner: &Link) -> Result<Link> {
    const ACTION: &str = "create the ifb device";
    let ifb = if let Some(found) = netlink.ifb_of(owner)? {
        found
    } else {
        let [a, b, c, d] = owner.index.to_be_bytes();
        let address = [ADDRESS_PREFIX[0], ADDRESS_PREFIX[1], a, b, c, d];
        let request = NewLink(creation(name(owner), address));
        netlink.send(ACTION, [(request, NLM_F_CREATE | NLM_F_EXCL)])?;
        netlink.link(&name(owner))?
    };
    if !ifb.up {
        // It needs no address. This fails where there is no IPv6 to make one.
        let none = AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)]);
        let quiet = about(&ifb, vec![LinkAttribute::AfSpecUnspec(vec![none])]);
        let _ = netlink.send(ACTION, [(SetLink(quiet), 0)]);
    }
    let mut up = about(&ifb, vec![LinkAttribute::Mtu(view(&ifb, owner).mtu)]);
    (up.header.flags, up.header.change_mask) = (LinkFlags::Up, LinkFlags::Up);
    netlink.send(ACTION, [(SetLink(up), 0)])?;
    netlink.refresh(&ifb)
}

/// Its qdiscs and its program go with it.
pub fn delete(netlink: &Netlink, ifb: &Link) -> Result<()> {
    let request = (DelLink(about(ifb, Vec::new())), 0);
    match netlink.send("remove the ifb device", [request]) {
        Err(error) if !error.is(libc::ENODEV) => Err(error),
        _ => Ok(()),
    }
}

/// The interface with this number, which the ifb serves.
fn owner(netlink: &Netlink, ifb: &Link, index: u32) -> Result<Link> {
    netlink.refresh(&Link {
        index,
        ..ifb.clone()
    })
}

/// What is attached to the interface whose downloads this link carries, if it does.
pub fn served(netlink: &Netlink, link: &Link) -> Result<Option<Attached>> {
    match link.serves {
        Some(index) => Attached::find(netlink, &owner(netlink, link, index)?),
        None => Ok(None),
    }
}

/// Whether this is an ifb of ours whose interface has gone, or no longer wants it. The kernel has no
/// way to tie the one to the other.
///
/// A record asks for an ifb before that is made and until it is deleted, so this needs no lock.
pub fn is_orphan(netlink: &Netlink, link: &Link) -> bool {
    let Some(index) = link.serves else {
        return false;
    };
    match owner(netlink, link, index).and_then(|it| Attached::find(netlink, &it)) {
        Ok(attached) => attached.is_none_or(|it| it.record.download().is_none()),
        Err(error) => matches!(error, Error::NoInterface(_)),
    }
}

/// Why a command is not for this interface, if it is an ifb of ours.
pub fn refuse(netlink: &Netlink, link: &Link) -> Result<()> {
    let (Some(index), name) = (link.serves, link.shown()) else {
        return Ok(());
    };
    if is_orphan(netlink, link) {
        return Err(Error::Leftover(name));
    }
    Err(Error::Refused(format!(
        "{name} only carries the downloads of {0}; name {0} in its place",
        owner(netlink, link, index)?.shown()
    )))
}
