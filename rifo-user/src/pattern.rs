//! Patterns of names, as in a shell.

use std::cmp::Reverse;

/// The classes that a set may have, such as `[[:digit:]]`.
const CLASSES: [(&str, &str); 6] = [
    ("[:digit:]", "0-9"),
    ("[:xdigit:]", "0-9a-fA-F"),
    ("[:lower:]", "a-z"),
    ("[:upper:]", "A-Z"),
    ("[:alpha:]", "a-zA-Z"),
    ("[:alnum:]", "0-9a-zA-Z"),
];

pub const REMEDY: &str =
    "use * for any characters, ? for one, [0-3] for one of a set and [^0] for any other";

#[derive(Clone, Debug)]
pub struct Pattern {
    glob: glob::Pattern,
    /// How many characters it fixes, and then how many it counts. A set is half of each.
    specificity: (usize, usize),
}

/// Moves a set from after its `[` to `glob`, which knows neither `^` nor classes.
fn set<'a>(mut rest: &'a str, glob: &mut String) -> Option<&'a str> {
    if let Some(members) = rest.strip_prefix(['^', '!']) {
        glob.push('!');
        rest = members;
    }
    let empty = glob.len();
    loop {
        if let Some((class, members)) = CLASSES.iter().find(|it| rest.starts_with(it.0)) {
            glob.push_str(members);
            rest = &rest[class.len()..];
            continue;
        }
        let next = rest.chars().next().filter(|_| !rest.starts_with("[:"))?;
        let ends = next == ']' && glob.len() > empty;
        glob.push(next);
        rest = &rest[next.len_utf8()..];
        if ends {
            return Some(rest);
        }
    }
}

impl Pattern {
    pub fn new(mut text: &str) -> Option<Self> {
        let (mut glob, mut fixed, mut counted) = (String::new(), 0, 0);
        while let Some(next) = text.chars().next() {
            text = &text[next.len_utf8()..];
            glob.push(next);
            counted += usize::from(next != '*');
            match next {
                // To `glob`, two stand for folders.
                '*' => text = text.trim_start_matches('*'),
                '?' => {}
                '[' => (text, fixed) = (set(text, &mut glob)?, fixed + 1),
                _ => fixed += 2,
            }
        }
        Some(Self {
            glob: glob::Pattern::new(&glob).ok()?,
            specificity: (fixed, counted),
        })
    }

    pub fn matches(&self, name: &str) -> bool {
        self.glob.matches(name)
    }

    /// Sorts the most specific first.
    pub fn precedence(&self) -> impl Ord + use<> {
        Reverse(self.specificity)
    }
}

#[test]
fn a_pattern_matches_what_it_would_in_a_shell() {
    let names = ["en0", "en1", "en^", "ena", "en]", "en10"];
    for (pattern, wanted) in [
        ("en[^0]", "en1 en^ ena en]"),
        ("en[!0]", "en1 en^ ena en]"),
        ("en[0^]", "en0 en^"),
        ("en[]0]", "en0 en]"),
        ("en[^]0]", "en1 en^ ena"),
        ("en[[:digit:]]", "en0 en1"),
        ("en[^[:digit:]a]", "en^ en]"),
        ("e**0", "en0 en10"),
        ("en??", "en10"),
    ] {
        let pattern = Pattern::new(pattern).unwrap();
        let found: Vec<_> = names.into_iter().filter(|it| pattern.matches(it)).collect();
        assert_eq!(found.join(" "), wanted, "{pattern:?}");
    }
    for wrong in ["en[0", "en[]", "en[^]", "en[[:number:]]"] {
        assert!(Pattern::new(wrong).is_none(), "{wrong}");
    }
}
