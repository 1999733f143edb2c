//! The README and the manual.

use std::fs;

use rifo_user::config::Config;

use crate::common::{blocks, pages};

#[test]
fn every_configuration_file_in_the_manual_is_valid() {
    let mut files = 0;
    for (page, text) in pages() {
        for block in blocks(&text, "toml") {
            let config = Config::parse(block).unwrap();
            assert!(!config.roster().is_empty(), "{}", page.display());
            files += 1;
        }
    }
    assert!(files >= 4);
}

#[test]
fn every_link_leads_to_a_file_and_to_a_heading_in_it() {
    let anchor = |line: &str| {
        let heading = line.strip_prefix('#')?.trim_start_matches('#').trim();
        let kept = heading.replace(|it: char| !it.is_alphanumeric() && !" -_".contains(it), "");
        Some(kept.to_lowercase().replace(' ', "-"))
    };
    let mut links = 0;
    for (page, text) in pages() {
        for link in text
            .split("](")
            .skip(1)
            .filter_map(|it| it.split(')').next())
        {
            let (file, place) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                page.clone()
            } else {
                page.with_file_name(file)
            };
            let found = fs::read_to_string(target).is_ok_and(|it| {
                place.is_empty() || it.lines().filter_map(anchor).any(|it| it == place)
            });
            assert!(found, "{}: {link}", page.display());
            links += 1;
        }
    }
    assert!(links > 100);
}
