//! The settings that `trace` writes as a comment: `# -T 500 -B 20 -k 0.1 --arithmetic exact`.

use clap::{Args, Command, FromArgMatches};

use crate::settings::Tuning;

/// `None` for any other comment, and an error for one that only starts like settings.
pub fn parse(comment: &[u8]) -> Option<Result<Tuning, ()>> {
    // A spreadsheet may have quoted the line, or spread it over its columns.
    let separates = |it: char| it.is_whitespace() || "#\",;|".contains(it);
    let text = String::from_utf8_lossy(comment);
    let words: Vec<_> = text.split(separates).filter(|it| !it.is_empty()).collect();
    let mut letters = words.first()?.strip_prefix('-')?.chars();
    if !matches!(
        (letters.next()?, letters.next()),
        ('T' | 'B' | 'k', None | Some('0'..='9')) | ('-', Some('a'..='z'))
    ) {
        return None;
    }
    let parser = Tuning::augment_args(Command::new("trace").no_binary_name(true));
    let parsed = parser.try_get_matches_from(words);
    Some(
        parsed
            .and_then(|it| Tuning::from_arg_matches(&it))
            .map_err(drop),
    )
}
