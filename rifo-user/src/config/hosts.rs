//! Sections that are for some hosts only.
//!
//! A section may be given several times, as an array of tables. A host takes the first whose `hosts`
//! match its name, or else the one that has none.

use toml::de::DeValue;

use super::section::{Document, Item};
use crate::pattern::{self, Pattern};
use crate::text::Plain;

pub const HOSTS: &str = "hosts";

pub fn own_name() -> String {
    let name = nix::unistd::gethostname().unwrap_or_default();
    name.to_string_lossy().into_owned()
}

/// Whether the key's pattern, or one of its list, matches the name with its domain or without.
pub fn matches(document: &mut Document<'_>, item: Item<'_>, host: &str) -> bool {
    if document.version < 3 {
        document.complain(item, "hosts needs `version = 3`");
    }
    let (host, mut found) = (host.to_lowercase(), false);
    let values = match item.1.get_ref() {
        DeValue::Array(values) if !values.is_empty() => &values[..],
        _ => std::slice::from_ref(item.1),
    };
    for value in values {
        let Some(text) = value
            .get_ref()
            .as_str()
            .map(str::trim)
            .filter(|it| !it.is_empty())
        else {
            document.complain(
                item,
                "hosts is a pattern such as \"edge-*\", or a list of them",
            );
            continue;
        };
        match Pattern::new(&text.to_lowercase()).filter(|_| !text.contains([' ', ','])) {
            Some(it) => {
                found |=
                    it.matches(&host) || host.split('.').take(1).any(|short| it.matches(short));
            }
            None => document.complain(
                item,
                format_args!("'{}' is no pattern; {}", Plain(text), pattern::REMEDY),
            ),
        }
    }
    found
}

/// Reads every form of a section, so that a mistake shows on every host, and returns this host's.
pub fn choose<'a, T>(
    document: &mut Document<'_>,
    (key, value): Item<'a>,
    host: &str,
    mut read: impl FnMut(&mut Document<'_>, Item<'a>) -> Option<T>,
) -> Option<T> {
    let forms = match value.get_ref() {
        DeValue::Array(forms) if document.version >= 3 && !forms.is_empty() => &forms[..],
        _ => std::slice::from_ref(value),
    };
    let (mut own, mut common) = (None, None);
    for form in forms {
        let (table, warnings) = (form.get_ref().as_table(), document.warnings.len());
        let limit = table.and_then(|it| it.get_key_value(HOSTS));
        let limit = limit.map(|it| matches(document, it, host));
        let section = read(document, (key, form));
        match limit {
            Some(true) => own = own.or(section),
            Some(false) => document.warnings.truncate(warnings),
            None if common.is_some() => document.complain(
                (key, form),
                format_args!(
                    "'{}' is given twice for all hosts; keep one, or give one `hosts`",
                    Plain(key.get_ref())
                ),
            ),
            None => common = Some(section),
        }
    }
    own.or(common.flatten())
}
