//! The metrics that say whether a host is as its configuration file says.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use sha2::{Digest, Sha256};

use super::page::Page;
use crate::Result;
use crate::config::Config;
use crate::control::{Audit, Roster};
use crate::snapshot::Survey;

#[derive(Clone, Default)]
struct Latest {
    path: String,
    /// The last file that was valid, with its digest.
    accepted: Option<(String, Arc<Roster>)>,
    /// The digest of one that has been refused since. It is empty if that could not be read.
    refused: Option<String>,
}

/// Carries the state of a configuration file to [`super::serve_with`].
#[derive(Clone, Default)]
pub struct FileFeed(Arc<Mutex<Option<Latest>>>);

impl FileFeed {
    fn latest(&self) -> MutexGuard<'_, Option<Latest>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Notes a reading of the file: its bytes if it could be read, and what they say if that is valid.
    pub fn note(&self, path: &str, bytes: Option<&[u8]>, config: Option<&Config>) {
        let digest = bytes
            .map(|it| hex::encode(Sha256::digest(it)))
            .unwrap_or_default();
        let roster = config.map(|it| Arc::new(it.roster()));
        let mut latest = self.latest();
        let latest = latest.get_or_insert_default();
        latest.path = path.into();
        match roster {
            Some(roster) => (latest.accepted, latest.refused) = (Some((digest, roster)), None),
            None => latest.refused = Some(digest),
        }
    }

    pub(super) fn add_to(&self, page: &mut Page, survey: &Survey) -> Result<()> {
        let Some(Latest {
            path,
            accepted,
            refused,
        }) = self.latest().clone()
        else {
            return Ok(());
        };
        let help = "0 if the configuration file has a mistake, or cannot be read.";
        page.start("rifo_config_valid", help, &[])
            .add(&[], refused.is_none());
        let help =
            "1 for the last file that was accepted, and for one that has been refused since.";
        let mut files = page.start("rifo_config_info", help, &[]);
        let both = [
            ("accepted", accepted.as_ref().map(|it| &it.0)),
            ("refused", refused.as_ref()),
        ];
        for (state, digest) in both.into_iter().filter_map(|it| Some((it.0, it.1?))) {
            files.add(
                &[("path", &path), ("state", state), ("sha256", digest)],
                true,
            );
        }
        let Some((_, roster)) = accepted else {
            return Ok(());
        };
        let Audit { unmet, unmanaged } = Audit::new(&roster, survey)?;
        let help = "1 for each thing that the accepted file wants and that is not so.";
        let mut samples = page.start("rifo_config_unmet", help, &[]);
        for (section, interface, reason) in &unmet {
            samples.add(
                &[
                    ("section", section),
                    ("interface", interface),
                    ("reason", reason),
                ],
                true,
            );
        }
        let help = "1 for each interface that has RIFO and no section of the accepted file.";
        let mut samples = page.start("rifo_config_unmanaged", help, &[]);
        for interface in &unmanaged {
            samples.add(&[("interface", interface)], true);
        }
        Ok(())
    }
}
