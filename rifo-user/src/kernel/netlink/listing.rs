//! One look at a namespace, for those who ask about many of its interfaces.
//!
//! Most kernels list the qdiscs of all interfaces or of none. To ask anew for each interface would
//! take time with the square of their number.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};

use super::Netlink;
use super::link::Link;
use super::qdisc::{Node, Qdiscs};
use crate::Result;

pub struct Listing {
    qdiscs: Qdiscs,
    /// By the numbers of the interfaces that they serve.
    ifbs: HashMap<u32, Link>,
    /// To look for a kind of qdisc that is missing, the kernel starts a program each time.
    kinds: Mutex<HashMap<&'static str, bool>>,
}

impl Netlink {
    /// A socket that knows the qdiscs and our ifbs as they are now. It is for looking only, since it
    /// would not see its own changes.
    pub fn with_listing() -> Result<Self> {
        let netlink = Self::open()?;
        let listing = Some(Listing {
            qdiscs: netlink.qdiscs(None)?,
            ifbs: netlink.ifbs()?,
            kinds: Mutex::default(),
        });
        Ok(Self { listing, ..netlink })
    }

    pub fn qdiscs_of(&self, link: &Link) -> Result<Vec<Node>> {
        Ok(match &self.listing {
            Some(listing) => listing.qdiscs.of(link).to_vec(),
            None => self.qdiscs(Some(link.index))?.of(link).to_vec(),
        })
    }

    /// The ifb that carries an interface's downloads, under whatever name.
    pub fn ifb_of(&self, owner: &Link) -> Result<Option<Link>> {
        Ok(match &self.listing {
            Some(listing) => listing.ifbs.get(&owner.index).cloned(),
            None => self.ifbs()?.remove(&owner.index),
        })
    }

    /// Whether the kernel has this kind of qdisc, or a module for it.
    pub fn has_qdisc(&self, link: u32, kind: &'static str) -> Result<bool> {
        let Some(listing) = &self.listing else {
            return self.probe_qdisc(link, kind);
        };
        let mut kinds = listing.kinds.lock().unwrap_or_else(PoisonError::into_inner);
        if !kinds.contains_key(kind) {
            kinds.insert(kind, self.probe_qdisc(link, kind)?);
        }
        Ok(kinds[kind])
    }
}
