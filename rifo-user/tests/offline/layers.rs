//! The modules of the library use each other one way only.

use std::path::Path;

use crate::common::repository;

/// From the bottom up. A module may use those in earlier groups, and no other.
const ORDER: [&[&str]; 10] = [
    &["pattern", "text", "warning"],
    &["error", "settings"],
    &["adapt", "kernel", "tofino"],
    &["lab", "pods", "snapshot"],
    &["control", "replay"],
    &["config", "trace", "watch"],
    &["doctor", "export"],
    &["lib"],
    &["cli"],
    &["main"],
];

fn height(module: &str) -> Option<usize> {
    ORDER.iter().position(|it| it.contains(&module))
}

/// The modules that a source names after `crate::`, alone or in braces.
fn used(source: &str) -> Vec<&str> {
    let code = source.lines().filter(|it| !it.trim().starts_with("//"));
    let paths = code.flat_map(|line| line.split("crate::").skip(1));
    let heads = paths.flat_map(|path| match path.strip_prefix('{') {
        Some(list) => list.split(',').collect(),
        None => vec![path],
    });
    let words = heads.filter_map(|it| it.trim().split(|it: char| !it.is_alphabetic()).next());
    words.filter(|it| height(it).is_some()).collect()
}

fn check(path: &Path, module: &str) {
    if path.is_dir() {
        for entry in path.read_dir().unwrap() {
            check(&entry.unwrap().path(), module);
        }
        return;
    }
    for other in used(&std::fs::read_to_string(path).unwrap()) {
        assert!(
            other == module || height(other) < height(module),
            "{} uses {other}, which is not below it",
            path.display()
        );
    }
}

#[test]
fn no_module_uses_one_above_it() {
    let sample = "use crate::{Error, control};\n// crate::cli\nlet _ = crate::trace::start();";
    assert_eq!(used(sample), ["control", "trace"]);
    for entry in repository("rifo-user/src").read_dir().unwrap() {
        let path = entry.unwrap().path();
        let module = path.file_stem().unwrap().to_str().unwrap();
        assert!(height(module).is_some(), "give {module} a place in ORDER");
        check(&path, module);
    }
}
