//! Our own parsers, on the fuzzer's seeds, on what it has found, and on damaged copies of both.

use rifo_user::lab::parsers;

use crate::common::repository;

#[test]
fn no_parser_fails_on_a_sample_or_on_a_damaged_copy_of_it() {
    let mut random = fastrand::Rng::with_seed(1);
    for (name, parse) in parsers::ALL {
        let folder = repository("rifo-user/tests/samples").join(name);
        let mut files: Vec<_> = folder
            .read_dir()
            .unwrap()
            .map(|it| it.unwrap().path())
            .collect();
        files.sort();
        assert!(!files.is_empty(), "{name}");
        for file in files {
            println!("{}", file.display());
            let sample = std::fs::read(file).unwrap();
            parse(&sample);
            for _ in 0..200 {
                let mut copy = sample.clone();
                copy[random.usize(..sample.len())] = random.u8(..);
                parse(&copy);
                parse(&copy[..random.usize(..sample.len())]);
            }
        }
    }
}
