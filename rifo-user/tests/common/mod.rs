//! Runs the `rifo-user` program.

use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Stdio};

pub const RIFO: &str = env!("CARGO_BIN_EXE_rifo-user");

#[derive(Debug)]
pub struct Ran {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Ran {
    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.code, Some(0), "{self:#?}");
        self
    }

    /// It ended with this status, and its message has each of these.
    #[track_caller]
    pub fn fails(self, code: i32, needles: &[&str]) {
        assert_eq!(self.code, Some(code), "{self:#?}");
        for needle in needles {
            assert!(self.err.contains(needle), "no '{needle}' in: {}", self.err);
        }
    }
}

pub fn run(command: &mut Command, input: &[u8]) -> Ran {
    let piped = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = piped.spawn().expect("start the command");
    let mut stdin = child.stdin.take().unwrap();
    let output = std::thread::scope(|scope| {
        // A command that refuses its input stops reading it.
        scope.spawn(move || stdin.write_all(input).ok());
        child.wait_with_output().unwrap()
    });
    let text = |bytes| String::from_utf8(bytes).expect("output is UTF-8");
    Ran {
        code: output.status.code(),
        out: text(output.stdout),
        err: text(output.stderr),
    }
}

pub fn rifo(arguments: &str, input: &[u8]) -> Ran {
    run(Command::new(RIFO).args(arguments.split_whitespace()), input)
}

/// A file that goes when this is dropped.
pub struct Scratch(pub PathBuf);

impl Scratch {
    pub fn new(contents: impl AsRef<[u8]>) -> Self {
        let path = std::env::temp_dir().join(format!("rifo-test-{:x}", fastrand::u64(..)));
        std::fs::write(&path, contents).unwrap();
        Self(path)
    }
}

impl std::fmt::Display for Scratch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.display().fmt(f)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}

pub fn repository(path: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "..", path].iter().collect()
}

/// The README and the pages of the manual, each with its text.
pub fn pages() -> impl Iterator<Item = (PathBuf, String)> {
    let manual = repository("docs").read_dir().unwrap();
    let all = manual
        .map(|it| it.unwrap().path())
        .chain([repository("README.md")]);
    all.filter_map(|path| Some((path.clone(), std::fs::read_to_string(path).ok()?)))
}

/// A page's blocks of code in one language.
pub fn blocks<'a>(page: &'a str, language: &'a str) -> impl Iterator<Item = &'a str> {
    let fenced = page.split("```").skip(1).step_by(2);
    fenced.filter_map(move |it| it.strip_prefix(language)?.strip_prefix('\n'))
}

/// One of the compiled programs, such as `tofino1-pow2`, for the stand-in for a switch.
#[cfg(feature = "switch")]
pub fn load(variant: &str) -> rifo_lab::switch::Load {
    let description = std::fs::read_to_string(repository(&format!("p4/bfrt/{variant}.json")));
    rifo_lab::switch::Load::new(description.unwrap())
}

/// Each vector's first line has its flags, and the rest is what `replay` must print.
pub fn reproduces_every_vector(engine: &str) {
    let mut files = 0;
    for entry in std::fs::read_dir(repository("rifo-user/tests/vectors")).unwrap() {
        let path = entry.unwrap().path();
        let text = std::fs::read_to_string(&path).unwrap();
        let (flags, expected) = text.strip_prefix('#').unwrap().split_once('\n').unwrap();
        let ran = rifo(
            &format!("replay - --engine {engine} {flags}"),
            text.as_bytes(),
        )
        .ok();
        assert!(
            ran.out == expected,
            "{engine} differs on {}",
            path.display()
        );
        files += 1;
    }
    assert_eq!(files, 16);
}

/// Both engines print the same for a trace.
#[track_caller]
pub fn assert_agree(engines: [&str; 2], seed: u64, flags: &str, trace: &str) {
    let [first, second] = engines.map(|engine| {
        let arguments = format!("replay - --engine {engine} {flags}");
        rifo(&arguments, trace.as_bytes()).ok().out
    });
    assert!(first == second, "seed {seed}: {flags}");
}

/// Flags and a trace. Lengths cluster round the buffer, where the verdicts change.
pub fn random_trace(seed: u64, largest_buffer: u32) -> (String, String) {
    let mut random = fastrand::Rng::with_seed(seed);
    let buffer = [1, 3, 20, 100, 1000, largest_buffer][random.usize(..6)];
    let flags = format!(
        "-T {} -B {buffer} -k {}% --arithmetic {}",
        [1, 2, 7, 50, u32::MAX][random.usize(..5)],
        random.u32(0..=60),
        if seed.is_multiple_of(2) {
            "exact"
        } else {
            "pow2"
        }
    );
    let top = [3, 100, 70_000][random.usize(..3)];
    let row = |_| {
        format!(
            "{},{}\n",
            random.u32(..=top),
            random.u32(..=buffer.saturating_add(1))
        )
    };
    (
        flags,
        (0..500)
            .map(row)
            .fold("rank,qlen\n".to_owned(), |all, row| all + &row),
    )
}
