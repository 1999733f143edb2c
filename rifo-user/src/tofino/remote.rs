//! A running switch.

use std::time::Duration;

#[cfg(feature = "switch")]
use super::client::Session;
use super::{Access, Address, Layout, Reading};
use crate::settings::Tuning;
use crate::{Error, Result};

const PATIENCE: u16 = 30;

/// What a command did to a switch.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Written {
    /// The entries that were added, changed or deleted. It is 0 if the switch was as wished.
    pub entries: usize,
    /// The settings in one line.
    pub summary: String,
    /// What the operator should know.
    pub warnings: Vec<String>,
}

/// A switch that is reached over BF Runtime, and what is wished of it.
///
/// It claims no ownership of the program, so it works beside a controller that does. Each method
/// fails with the cause if the switch cannot be reached, or runs another program, chip or
/// arithmetic than the one named. They need a tokio runtime, and the crate's feature `switch`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Remote {
    pub(super) address: Address,
    pub(super) timeout: Duration,
    pub(super) layout: Layout,
    pub(super) tuning: Tuning,
}

impl Remote {
    /// `None` if `access` has no address. It does not connect yet.
    #[must_use]
    pub fn new(access: Access, layout: Layout, tuning: Tuning) -> Option<Self> {
        let seconds = access.timeout.map_or(PATIENCE, u16::from);
        Some(Self {
            address: access.address?,
            timeout: Duration::from_secs(seconds.into()),
            layout,
            tuning,
        })
    }

    /// Where it is.
    #[must_use]
    pub const fn address(&self) -> &Address {
        &self.address
    }

    /// Writes what the switch lacks. A setting that is not given gets its default.
    ///
    /// # Errors
    ///
    /// If a write fails. Calling it again completes the work.
    pub async fn setup(&self) -> Result<Written> {
        Session::open(self).await?.setup(false).await
    }

    /// What [`Self::setup`] would write.
    ///
    /// # Errors
    ///
    /// If a read fails.
    pub async fn plan(&self) -> Result<Written> {
        Session::open(self).await?.setup(true).await
    }

    /// Changes the settings that are given, in one write that no packet sees half of.
    ///
    /// # Errors
    ///
    /// If the switch is not set up, or refuses. It then keeps its settings.
    pub async fn tune(&self) -> Result<Written> {
        Session::open(self).await?.tune().await
    }

    /// Reads the settings, and the counters and registers from the hardware.
    ///
    /// # Errors
    ///
    /// If the switch is not set up, or a read fails.
    pub async fn read(&self) -> Result<Reading> {
        let reading = Session::open(self).await?.read().await?;
        reading.ok_or_else(|| self.not_set_up())
    }

    /// Reads the switch again and again over one connection, and gives `each` the result: `None`
    /// while it is not set up. It returns when `each` says false.
    pub async fn watch(
        &self,
        period: Duration,
        mut each: impl FnMut(Result<Option<Reading>>) -> bool,
    ) {
        let mut kept = None;
        loop {
            // The switch may have restarted since, or have another program now.
            let again = match &mut kept {
                Some(session) => Session::read(session).await.ok(),
                None => None,
            };
            let result = match again {
                Some(reading) => Ok(reading),
                None => match Session::open(self).await {
                    Ok(session) => kept.insert(session).read().await,
                    Err(error) => Err(error),
                },
            };
            kept.take_if(|_| result.is_err());
            if !each(result) {
                return;
            }
            tokio::time::sleep(period).await;
        }
    }

    pub(super) fn not_set_up(&self) -> Error {
        Error::Refused(format!(
            "RIFO is not set up on the switch at {0}; run `rifo-user tofino setup --switch {0}`",
            self.address
        ))
    }
}

/// In a build without the client, there is never one.
#[cfg(not(feature = "switch"))]
enum Session {}

#[cfg(not(feature = "switch"))]
#[expect(clippy::unused_async, reason = "the client's are")]
impl Session {
    async fn open(_: &Remote) -> Result<Self> {
        Err(Error::Refused(
            "this build has no client for a switch; build it with the feature `switch`, or use \
             the scripts of `rifo-user tofino`"
                .into(),
        ))
    }

    async fn setup(self, _: bool) -> Result<Written> {
        match self {}
    }

    async fn tune(self) -> Result<Written> {
        match self {}
    }

    async fn read(&mut self) -> Result<Option<Reading>> {
        match *self {}
    }
}
