//! The configuration file.

use clap::Parser;
use rifo_user::config::Config;
use rifo_user::control::Request;

use crate::common::{Scratch, repository, rifo};

const VERSION_1: &str = include_str!("../configs/version-1.toml");

fn flags(text: &str) -> Request {
    #[derive(Parser)]
    struct Attach {
        #[command(flatten)]
        request: Request,
    }
    Attach::parse_from(["attach"].into_iter().chain(text.split_whitespace())).request
}

#[test]
fn version_1_opens_whole() {
    let config = Config::parse(VERSION_1).unwrap();
    let wishes: Vec<_> = config
        .interfaces
        .iter()
        .map(|it| (&*it.interface, it.request))
        .collect();
    let eth0 = "--rate 95mbit --replace-qdisc -T 1000 -B 100 -k 0.29 --rank mark/0xff00 --rank-shift 8 \
        --arithmetic pow2 --ecn on --observe on --spare off --hook clsact --read probe";
    let vlan = "--qdisc 10: -B 150kb -k 0.29 --ecn off";
    assert_eq!(
        wishes,
        [
            ("eth0", Some(flags(eth0))),
            ("eth1.100", Some(flags(vlan))),
            ("eth2", None)
        ]
    );

    let file = Scratch::new(VERSION_1);
    let switch = "--port 8,136 --route 192.0.2.0/24=8,2001:db8::/64=136 --pipes 4 --worker-period 2000 \
        --program fabric --arithmetic pow2 -B 80kb -k 0.29";
    let script = |arguments: &str| rifo(&format!("tofino setup {arguments}"), b"").ok().out;
    assert_eq!(script(&format!("--config {file}")), script(switch));
    assert!(script(&format!("--config {file} -B 100")).contains("buffer=100, guaranteed=29,"));
}

#[test]
fn version_3_opens_whole_and_refuses_a_rate_without_a_unit() {
    use rifo_user::settings::{Between, Rank};
    let text = include_str!("../configs/version-3.toml");
    let config = Config::parse(text).unwrap();
    let (request, options) = (config.interfaces[0].request, config.wishes()[0].1);
    assert_eq!(request, Some(flags("--rate 19mbit --rank dscp")));
    assert_eq!(
        (options.share, options.download_rank),
        (Some(Between::Peers), Some(Rank::Las))
    );
    let share = config.interfaces[1].request;
    assert_eq!(
        share,
        Some(flags("--rate 950mbit")),
        "until the link's speed is known"
    );
    let (text, _) = text.split_once("[[").unwrap();
    let bare = text.replace("19mbit", "19000");
    rifo("apply - --dry-run", bare.as_bytes()).fails(1, &["line 8", "needs a unit"]);
    assert!(Config::parse(&bare.replace("version = 3", "version = 2")).is_ok());
}

#[test]
fn a_mistake_about_a_rate_that_is_found_names_its_remedy() {
    for (version, keys, complaint) in [
        (2, "rate = 'auto'", "version = 3"),
        (3, "rate = '5mbit'; min_rate = '1mbit'", "that is \"auto\""),
        (
            3,
            "rate = 'auto'; max_download = '1mbit'",
            "that is \"auto\"",
        ),
        (
            3,
            "rate = 'auto'; min_rate = '2mbit'; max_rate = '1mbit'",
            "is above the most",
        ),
        (3, "rate = 'auto'; min_rate = 20000", "needs a unit"),
        (
            3,
            "rate = 'auto'; probe = 'example.com'",
            "the address of one host",
        ),
        (
            3,
            "rate = 'auto'; probe = '224.0.0.1'",
            "the address of one host",
        ),
    ] {
        let file = format!(
            "version = {version}\n[interfaces.eth0]\n{}",
            keys.replace("; ", "\n")
        );
        rifo("apply - --dry-run", file.as_bytes()).fails(1, &[complaint]);
    }
    rifo("attach eth0 --rate auto", b"").fails(2, &["rifo-user adapt"]);
    rifo("adapt eth0 --rate 1mbit --min-rate 2mbit", b"").fails(2, &["is above the most"]);
}

#[test]
fn the_switch_takes_the_defaults_that_mean_the_same_there() {
    let file = "version = 1\n[switch]\n[defaults]\nT = 7\nB = 9\nobserve = true\necn = true\nrank = 'header:53'";
    let script = rifo("tofino tune --config -", file.as_bytes()).ok().out;
    assert!(script.contains(
        "tracking_range=7, buffer=380, guaranteed=38, header_port=53, scale=0, enforce=0"
    ));
}

#[test]
fn reads_files_as_people_save_them() {
    let expected = Config::parse(VERSION_1).unwrap().interfaces;
    let utf16 = |text: String| {
        text.encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>()
    };
    let retyped = VERSION_1
        .replace("tracking_range = 1_000", "T = '1000'")
        .replace("rank_shift", "Rank-Shift")
        .replace("observe = true", "observe = \"ON\"")
        .replace("0.29", "\"29 %\"");
    for bytes in [
        format!("\u{feff}{VERSION_1}").into_bytes(),
        VERSION_1.replace('\n', "\r\n").into_bytes(),
        VERSION_1.replace('\n', "\r").into_bytes(),
        utf16(format!("\u{feff}{VERSION_1}")),
        utf16(VERSION_1.into()),
        [b"# caf\xe9\n", VERSION_1.as_bytes()].concat(),
        retyped.into_bytes(),
    ] {
        assert_eq!(Config::read(&bytes[..]).unwrap().interfaces, expected);
    }
}

#[test]
fn each_mistake_is_named_with_its_line_and_remedy() {
    for (body, complaint) in [
        (
            "bufer = 5",
            "line 3: unknown key 'bufer'; did you mean 'buffer'?",
        ),
        ("zzz = 5", "the keys here are enabled, rate,"),
        (
            "rate = \"fast\"",
            "line 3: rate = \"fast\": a rate is a number",
        ),
        ("rate = 95mbit", "text needs quotes"),
        ("rate = “95mbit”", "plain quotes"),
        ("```", "remove the fence"),
        ("buffer = 0", "B is a whole number"),
        ("buffer = -1", "B is a whole number"),
        ("buffer = [1]", "one number or text"),
        ("guaranteed = 1.5", "k is a share"),
        ("ecn = \"maybe\"", "one of: on, off"),
        ("qdisc = 0x10", "it is text"),
        ("replace_qdisc = 1", "true or false"),
        ("buffer = 1\nB = 2", "buffer is given twice"),
        ("buffer = 1\nbuffer = 2", "line 4"),
        ("rate = \"1mbit\"\nqdisc = \"1:\"", "exclude each other"),
        ("[interfaces.eth1.100]", "[interfaces.\"eth1.100\"]"),
        ("[interfaces.\"a b\"]", "no name of an interface"),
        ("[interface.eth1]", "did you mean 'interfaces'?"),
        ("[defaults]\nrate = \"1mbit\"", "line 4: unknown key 'rate'"),
        (
            "[switch]\nports = [68]",
            "line 3: port 68 is for recirculation",
        ),
        ("\"\\u001b[2J\" = 1", "unknown key '\\u{1b}[2J'"),
        (
            "bufer = 1\nrnak = 2",
            "'buffer'?\n       standard input: line 4: unknown key 'rnak'",
        ),
    ] {
        let file = format!("version = 1\n[interfaces.absent0]\n{body}\n");
        rifo("apply - --dry-run", file.as_bytes()).fails(1, &[complaint]);
    }
    rifo("apply - --dry-run", b"").fails(1, &["`version = 1`"]);
    rifo("apply - --dry-run", b"version = 4\nnew = 1").fails(1, &["newer release"]);
    rifo("apply - --dry-run", b"version = 1\n[default_route]")
        .fails(1, &["line 2: [default_route] needs `version = 2`"]);
    rifo("apply - --dry-run", b"version = 2\n[interfaces.'en[0']")
        .fails(1, &["line 2: 'en[0' is no pattern; use *"]);
    rifo("tofino setup --config -", b"version = 1").fails(1, &["no section [switch]"]);
}

#[test]
fn the_examples_in_the_packages_file_are_valid() {
    let shipped = std::fs::read_to_string(repository("packaging/rifo.toml")).unwrap();
    let (head, examples) = shipped.split_at(shipped.find("version =").unwrap());
    let uncommented = head.to_owned() + &examples.replace("\n# ", "\n");
    assert_eq!(Config::parse(&uncommented).unwrap().interfaces.len(), 1);
}

#[test]
fn a_line_in_the_defaults_reaches_only_the_interfaces_that_have_a_shaper() {
    let file = "version = 1\n[defaults]\noverhead = -4\nlink-layer = 'ATM'\n\
        [interfaces.a]\nrate = '1mbit'\n[interfaces.b]\ndownload = '8 Mbit/s'\nmpu = 64\n\
        [interfaces.c]\ndownload = false";
    let wishes = Config::parse(file).unwrap().wishes();
    let seen = wishes.iter().map(|(_, it)| {
        let download = it.download.map(|it| it.to_string());
        format!(
            "{:?} {:?} {:?} {download:?}",
            it.overhead, it.mpu, it.link_layer
        )
    });
    assert_eq!(
        seen.collect::<Vec<_>>(),
        [
            "Some(-4) None Some(Atm) None",
            "Some(-4) Some(64) Some(Atm) Some(\"8mbit\")",
            "None None None Some(\"off\")"
        ]
    );
}

#[test]
fn hosts_and_shares_need_version_3_and_their_mistakes_show_on_every_host() {
    for (version, body, complaint) in [
        (
            2,
            "[interfaces.a]\nhosts = 'x'",
            "line 3: hosts needs `version = 3`",
        ),
        (
            2,
            "[interfaces.a]\nrate = '95%'",
            "a share needs `version = 3`",
        ),
        (3, "[interfaces.a]\nrate = '0%'", "such as 95%"),
        (3, "[interfaces.a]\nhosts = 7", "hosts is a pattern"),
        (3, "[interfaces.a]\nhosts = []", "hosts is a pattern"),
        (3, "[interfaces.a]\nhosts = 'a, b'", "is no pattern"),
        (3, "[defaults]\nhosts = ['[a']", "is no pattern"),
        (3, "[interfaces.a]\nhost = 'x'", "did you mean 'hosts'?"),
        (
            3,
            "[[default_route]]\n[[default_route]]",
            "given twice for all hosts",
        ),
        (
            3,
            "[[default_route]]\nhosts = 'no.such.host'\nrat = 1",
            "line 4: unknown key",
        ),
    ] {
        let file = format!("version = {version}\n{body}");
        rifo("apply - --dry-run", file.as_bytes()).fails(1, &[complaint]);
    }
    let file = "version = 3\n[interfaces.a]\nhosts = 'no.such.host'\n[interfaces.b]\nhosts = '*'";
    let names: Vec<_> = (Config::parse(file).unwrap().interfaces.into_iter())
        .map(|it| it.interface)
        .collect();
    assert_eq!(names, ["b"]);
}

#[test]
fn each_of_twenty_thousand_mistakes_has_its_line_and_as_many_patterns_are_read() {
    let file = |line: fn(u32) -> String| {
        (0..20_000)
            .map(line)
            .fold("version = 2\n".to_owned(), |all, it| all + &it)
    };
    let error = Config::parse(&file(|it| format!("key{it} = 1\n"))).unwrap_err();
    assert_eq!(error.problems().len(), 20_000);
    assert!(error.problems()[19_999].starts_with("line 20001: unknown key 'key19999'"));
    assert!(Config::parse(&file(|it| format!("[interfaces.'e{it}*']\n"))).is_ok());
}
