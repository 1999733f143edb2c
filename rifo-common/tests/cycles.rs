//! The files of this crate, and those of the eBPF crate, use each other one way only.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// A module's path from the root of its crate.
type Module = Vec<String>;

fn sources(folder: &Path, module: &[String], found: &mut BTreeMap<Module, String>) {
    for entry in folder.read_dir().unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap();
        let own = (!["lib", "main", "mod"].contains(&name)).then(|| name.to_owned());
        let module: Module = module.iter().cloned().chain(own).collect();
        if path.is_dir() {
            sources(&path, &module, found);
        } else {
            found.insert(module, std::fs::read_to_string(path).unwrap());
        }
    }
}

/// The paths that a file names from `crate`, `super` or `self`, with the first level of braces undone.
fn paths(module: &[String], source: &str) -> Vec<Module> {
    let code = source.lines().filter(|it| !it.trim().starts_with("//"));
    let mut found = Vec::new();
    for line in code {
        // In a module inside the file, which is indented, `super` is the file itself.
        let parent = &module[..module
            .len()
            .saturating_sub(usize::from(!line.starts_with(' ')))];
        for (start, base) in [
            ("crate::", &[][..]),
            ("super::", parent),
            ("self::", module),
        ] {
            for rest in line.split(start).skip(1) {
                let (stem, list) = rest.split_once('{').unwrap_or((rest, ""));
                for leaf in list.split(',') {
                    let path = format!("{stem}{}", leaf.trim());
                    let end = path.find(|it: char| !it.is_alphanumeric() && !"_:".contains(it));
                    let names = path[..end.unwrap_or(path.len())]
                        .split("::")
                        .map(String::from);
                    found.push(base.iter().cloned().chain(names).collect());
                }
            }
        }
    }
    found
}

/// The files that are in a cycle, or that use one.
fn tangled(files: &BTreeMap<Module, String>) -> Vec<String> {
    let file_of = |mut path: Module| {
        while !files.contains_key(&path) {
            path.pop();
        }
        path
    };
    let uses = |(module, source): (&Module, &String)| {
        let others = paths(module, source).into_iter().map(file_of);
        (module.clone(), others.filter(|it| it != module).collect())
    };
    let mut left: BTreeMap<_, BTreeSet<_>> = files.iter().map(uses).collect();
    while let Some((free, _)) =
        (left.iter()).find(|it| it.1.iter().all(|it| !left.contains_key(it)))
    {
        left.remove(&free.clone());
    }
    left.keys().map(|it| it.join("::")).collect()
}

#[test]
fn no_file_uses_one_that_uses_it() {
    let sample = [
        (&[][..], ""),
        (&["a"], "use crate::{b, c};"),
        (&["b"], "// crate::a"),
        (&["c"], "pub use self::d::X;"),
        (&["c", "d"], "use super::Y;"),
    ];
    let owned = |(path, source): (&[&str], &str)| {
        (path.iter().map(|it| (*it).into()).collect(), source.into())
    };
    assert_eq!(tangled(&sample.map(owned).into()), ["a", "c", "c::d"]);

    for name in ["rifo-common", "rifo-ebpf"] {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(name);
        let mut files = BTreeMap::new();
        sources(&folder.join("src"), &[], &mut files);
        assert!(files.len() > 10);
        assert_eq!(tangled(&files), [""; 0], "{name}");
    }
}
