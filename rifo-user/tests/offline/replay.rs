//! `replay`, and the files that it reads.

use std::io::Read;
use std::process::Command;

use rifo_user::replay::Trace;

use crate::common::{RIFO, random_trace, repository, reproduces_every_vector, rifo, run};

#[test]
fn the_model_reproduces_every_vector() {
    reproduces_every_vector("model");
}

#[test]
fn its_output_is_its_own_input() {
    let (flags, trace) = random_trace(1, 500);
    let once = rifo(&format!("replay - {flags}"), trace.as_bytes())
        .ok()
        .out;
    assert_eq!(once.lines().count(), 501);
    assert_eq!(
        rifo(&format!("replay - {flags}"), once.as_bytes()).ok().out,
        once
    );
}

#[test]
fn reads_files_as_people_save_them() {
    const EXPECTED: &str = "rank,qlen,min,max,counter,verdict\n1,0,1,1,1,admit\n9,15,1,9,2,drop\n";
    let plain = "rank,qlen\r\n1,0\r\n9,15\r\n";
    let utf16 = |mark: &str, bytes: fn(u16) -> [u8; 2]| -> Vec<u8> {
        format!("{mark}{plain}")
            .encode_utf16()
            .flat_map(bytes)
            .collect()
    };
    let texts = [
        "\u{feff}rank,qlen\n1,0\n9,15",
        "rank,qlen\r1,0\r9,15\r",
        "sep=;\nRANK;QLen\n1;0\n9,0;15,00\n;\n",
        "qlen\tnote\trank\n0\ta, b\t1\n15\t\t9\n",
        "Capture of 3 May\n\n Rank , qlen ,\n\n 1 ,\u{a0}0,\n# a comment, with \" in it\n+9, 15.0,\n",
        "\"note\",\"rank\",\"qlen\"\n\"two\n\nlines\",\"1\",\"0\"\n\"\"\"\", \"9\",15\n",
        "rank,qlen\n1E+00,0e0\n9.000e+00,1.5e1\n",
        "rank   qlen\n   1      0\n   9     15\n",
    ];
    let binary = [
        utf16("\u{feff}", u16::to_le_bytes),
        utf16("\u{feff}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
        b"r\xe9seau,rank,qlen\n\xe9,1,0\n\xe8,9,15\n".to_vec(),
    ];
    for file in texts.map(Vec::from).into_iter().chain(binary) {
        assert_eq!(
            rifo("replay -", &file).ok().out,
            EXPECTED,
            "{}",
            file.escape_ascii()
        );
    }
}

#[test]
fn a_large_rank_saturates() {
    let ran = rifo("replay -", b"rank,qlen\n99999999999999999999999,0\n").ok();
    assert!(
        ran.out.ends_with("\n65535,0,65535,65535,1,admit\n"),
        "{ran:?}"
    );
}

#[test]
fn a_bad_value_is_named_by_line_and_column() {
    for (file, needles) in [
        (
            "# c\r\nrank,qlen\r\n\r\n1,0\r\n2,x\r\n",
            ["line 5, column 2", "qlen is 'x'"],
        ),
        ("qlen,rank\n0,-1\n", ["line 2, column 2", "rank is '-1'"]),
        (
            "rank,qlen\n#N/A,0\n",
            ["line 2, column 1", "rank is '#N/A'"],
        ),
        ("rank,qlen\n1.5,0\n", ["line 2, column 1", "whole number"]),
        (
            "rank;qlen\n1.000;0\n",
            ["line 2, column 1", "without separators"],
        ),
        ("rank,qlen\n1,234,5\n", ["line 2, column 3", "more values"]),
        ("rank,qlen\n1\n", ["line 2, column 2", "qlen is missing"]),
        (
            "rank,qlen\n1,4294967296\n",
            ["line 2, column 2", "4294967295"],
        ),
        (
            "rank,qlen\n1,\"2\n3,4\n",
            ["line 2, column 2", "never closes"],
        ),
        ("rank,qlen,Rank\n", ["line 1, column 3", "second column"]),
        ("rank,qlen\n\x1b[2J,0\n", ["line 2", "\\u{1b}[2J"]),
        ("rank,length\n1,0\n", ["standard input", "rank,qlen"]),
        ("", ["standard input", "rank,qlen"]),
    ] {
        rifo("replay -", file.as_bytes()).fails(1, &needles);
    }
    rifo("replay /no/such.csv", b"").fails(1, &["cannot open /no/such.csv"]);
}

#[test]
fn streams_and_bounds_its_memory() {
    let endless = "rank,qlen\n7,3\n".as_bytes().chain(std::io::repeat(b'1'));
    let mut trace = Trace::new(endless).unwrap();
    assert_eq!(trace.next().unwrap().unwrap().rank, 7);
    assert!(
        trace
            .next()
            .unwrap()
            .unwrap_err()
            .to_string()
            .contains("line 3 is longer than 1 MiB")
    );
}

#[test]
fn a_closed_pipe_ends_it_quietly() {
    let script = "(echo rank,qlen; yes 1,1) | (\"$0\" replay -; echo $? >&2) | head -n 2";
    let ran = run(
        Command::new("sh")
            .args(["-c", script, RIFO])
            .current_dir(repository("")),
        b"",
    )
    .ok();
    assert_eq!((ran.out.lines().count(), ran.err.as_str()), (2, "0\n"));
}

#[test]
fn the_first_line_gives_the_defaults_and_flags_go_before_it() {
    let admitted = |heading: &str, flags: &str| {
        let trace = format!("{heading}\nrank,qlen\n1,50\n");
        let ran = rifo(&format!("replay - {flags}"), trace.as_bytes()).ok();
        (ran.out.ends_with("admit\n"), ran.err.contains("warning"))
    };
    let settings = "# -T 9 -B 1kb -k 0.1 --arithmetic exact";
    assert_eq!(admitted(settings, ""), (true, false));
    assert_eq!(
        admitted(&format!("\u{feff}\"{settings}\",,\r"), "-T 5"),
        (true, false)
    );
    assert_eq!(admitted(settings, "-B 20"), (false, false));
    assert_eq!(admitted("# --- a title ---\n# -B 99", ""), (false, true));
    assert_eq!(admitted(&format!("sep=,\n{settings}"), ""), (true, false));
    assert_eq!(admitted("# -B is the buffer", ""), (false, true));
    assert_eq!(admitted(&format!("{settings}\n# -B 5"), ""), (true, true));
}
