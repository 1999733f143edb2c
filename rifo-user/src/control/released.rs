//! What is here only for callers of releases 0.1.0 and 0.2.0. Nothing is added to it.

pub use super::roster::Selection as Roll;
use super::{Applied, Change, Mode, Request, Roster, Wish, apply_with, attach_with, set_with};
use crate::Result;
use crate::settings::{Options, Rate, Tuning};

/// [`attach_with`] and no options.
///
/// # Errors
///
/// As [`attach_with`].
pub fn attach(interface: &str, request: &Request) -> Result<Applied> {
    attach_with(interface, request, &Options::default())
}

/// [`set_with`] and no options.
///
/// # Errors
///
/// As [`set_with`].
pub fn set(interface: &str, tuning: &Tuning, rate: Option<Rate>) -> Result<Applied> {
    set_with(interface, tuning, rate, &Options::default())
}

/// [`apply_with`] and no options.
///
/// # Errors
///
/// As [`apply_with`].
pub fn apply(wishes: &[Wish], mode: Mode) -> Result<Vec<Change>> {
    let complete = |wish: &Wish| (wish.clone(), Options::default());
    apply_with(&wishes.iter().map(complete).collect::<Vec<_>>(), mode)
}

impl Roster {
    /// [`Self::select`].
    ///
    /// # Errors
    ///
    /// As [`Self::select`].
    pub fn call(&self) -> Result<Roll> {
        self.select()
    }
}
