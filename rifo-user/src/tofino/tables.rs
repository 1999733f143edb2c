//! The P4 program's tables, and changes to them: the one description that the scripts, the client
//! and the model share. The tests hold it against the compiler's, in `p4/bfrt`.

#[derive(Clone, Copy, Debug)]
pub struct Table {
    pub name: &'static str,
    /// Each key's name and width.
    pub keys: &'static [(&'static str, u32)],
}

#[derive(Clone, Copy, Debug)]
pub struct Action {
    pub name: &'static str,
    pub parameters: &'static [&'static str],
}

const fn table(name: &'static str, keys: &'static [(&'static str, u32)]) -> Table {
    Table { name, keys }
}

const fn action(name: &'static str, parameters: &'static [&'static str]) -> Action {
    Action { name, parameters }
}

/// A table with one action.
pub type Lookup = (Table, Action);

macro_rules! lookup {
    ($name:literal, $keys:expr, $result:literal) => {
        (
            table(concat!("rifo_", $name), $keys),
            action(concat!("set_", $name), &[$result]),
        )
    };
}

pub const SETTINGS: Lookup = (
    table("rifo_settings", &[]),
    action(
        "configure",
        &[
            "tracking_range",
            "buffer",
            "guaranteed",
            "header_port",
            "scale",
            "enforce",
        ],
    ),
);

const PIECES: &[(&str, u32)] = &[("first", 6), ("second", 8)];
const BANKED: &[(&str, u32)] = &[("first", 1), ("second", 8)];
/// By the low and the high piece of `l`, and then of `Max - Min`.
pub const LEFT: [[Lookup; 2]; 2] = [
    [
        lookup!("left_low_low", PIECES, "product"),
        lookup!("left_low_high", PIECES, "product"),
    ],
    [
        lookup!("left_high_low", PIECES, "product"),
        lookup!("left_high_high", PIECES, "product"),
    ],
];
/// By the low and the high byte of `Max - r`.
pub const RIGHT: [Lookup; 2] = [
    lookup!("right_low", BANKED, "product"),
    lookup!("right_high", BANKED, "product"),
];
pub const EXACT_VERDICT: Table = table(
    "rifo_verdict",
    &[
        ("below_buffer", 1),
        ("above_guaranteed", 1),
        ("negative", 1),
    ],
);

const NUMBER: &[(&str, u32)] = &[("number", 16)];
pub const POSITION_LOG: Lookup = lookup!("position_log", NUMBER, "result");
pub const SPAN_LOG: Lookup = lookup!("span_log", NUMBER, "result");
pub const ROOM_LOG: Lookup = lookup!("room_log", NUMBER, "result");
pub const POW2_VERDICT: Table = table(
    "rifo_verdict",
    &[
        ("below_buffer", 1),
        ("above_guaranteed", 1),
        ("position_bits", 5),
        ("shortfall", 4),
        ("span_unary", 16),
    ],
);

pub const ADMIT: Action = action("admit", &[]);
pub const DROP_FULL: Action = action("drop_full", &[]);
pub const DROP_RANK: Action = action("drop_rank", &[]);

pub const FORWARD: Action = action("forward", &["egress"]);
pub const IPV4_ROUTES: Table = table("routes_ipv4", &[("destination", 32)]);
pub const ARP_ROUTES: Table = table("routes_arp", &[("destination", 32)]);
pub const IPV6_ROUTES: Table = table("routes_ipv6", &[("destination", 128)]);
pub const MAC_ROUTES: Table = table("routes_mac", &[("destination", 48)]);
/// Each has 512 rows, of which the driver keeps some for itself.
pub const MOST_ROUTES: usize = 510;

pub const WORKERS: Lookup = (
    table(
        "rifo_workers",
        &[("arrived_on", 9), ("number", 9), ("filled", 1)],
    ),
    action("send_worker", &["watched", "via"]),
);
pub const QUEUES: Lookup = (
    table("rifo_queues", &[("pipe_id", 2), ("queue", 11)]),
    action("watch_queue", &["watched"]),
);
pub const BMV2_PORTS: Lookup = (
    table("rifo_ports", &[("port", 9)]),
    action("watch_port", &[]),
);

pub const MIN: &str = "rifo_min";
pub const MAX: &str = "rifo_max";
pub const LENGTHS: &str = "rifo_lengths";
/// Tofino 2 has each length twice.
pub const OTHER_LENGTHS: &str = "rifo_lengths_pong";
pub const REGISTER_INDEX: &str = "REGISTER_INDEX";
/// The fields of [`MIN`] and [`MAX`].
pub const COUNTER: &str = "counter";
pub const RANK: &str = "rank";
/// The field of [`LENGTHS`].
pub const LENGTH: &str = "f1";

pub const COUNTER_INDEX: &str = "COUNTER_INDEX";
pub const PACKETS: &str = "COUNTER_SPEC_PKTS";
pub const BYTES: &str = "COUNTER_SPEC_BYTES";
pub const COUNTERS: [&str; 4] = [
    "rifo_admitted",
    "rifo_dropped_full",
    "rifo_dropped_rank",
    "rifo_unranked",
];
/// The port whose counters are those of the packets that had no route.
pub const NO_ROUTE: u16 = 511;
/// No port has this number. Packets need only `G`, from which `k` cannot be had again, so this cell
/// of [`MAX`] keeps `k` for the next change of `B`.
pub const NOTE: u16 = 510;
/// The note counts in parts of this.
pub const NOTE_SCALE: u32 = 1_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Match {
    Exact(u128),
    Ternary { value: u32, mask: u32 },
    Prefix { value: u128, length: u32 },
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub key: Vec<Match>,
    /// In a ternary table. The lowest wins.
    pub priority: Option<u32>,
    pub data: Vec<u32>,
}

impl Entry {
    #[must_use]
    pub fn new(key: Vec<Match>, data: Vec<u32>) -> Self {
        Self {
            key,
            priority: None,
            data,
        }
    }

    #[must_use]
    pub fn exact(key: &[u32], data: &[u32]) -> Self {
        let key = key.iter().map(|value| Match::Exact((*value).into()));
        Self::new(key.collect(), data.into())
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Value {
    Number(u32),
    Flag(bool),
    #[cfg(feature = "switch")]
    Word(&'static str),
    /// A list of so many.
    Zeros(usize),
}

/// Some fields of a row that always exists: a register's cell, or a setting of the driver's.
#[derive(Clone, Debug)]
pub struct Setting {
    pub table: &'static str,
    /// Empty for a table that has one row.
    pub key: Vec<(&'static str, u32)>,
    pub action: Option<&'static str>,
    pub data: Vec<(&'static str, Value)>,
}

impl Setting {
    #[must_use]
    pub fn new(
        table: &'static str,
        key: &[(&'static str, u32)],
        data: &[(&'static str, Value)],
    ) -> Self {
        Self {
            table,
            key: key.into(),
            action: None,
            data: data.into(),
        }
    }

    /// A cell of [`MIN`] or [`MAX`].
    #[must_use]
    pub fn bound(register: &'static str, port: u16, counter: u32, rank: u16) -> Self {
        let data = [
            (COUNTER, Value::Number(counter)),
            (RANK, Value::Number(rank.into())),
        ];
        Self::new(register, &[(REGISTER_INDEX, port.into())], &data)
    }
}

#[derive(Clone, Debug)]
pub enum Change {
    Set(Setting),
    Clear(Table),
    Add(Lookup, Vec<Entry>),
    /// New data for entries that exist.
    Modify(Lookup, Vec<Entry>),
    Default(Lookup, Vec<u32>),
    /// Sets `Min` or `Max` of these ports, and its copy of `Counter` to 0.
    Restart {
        register: &'static str,
        ports: Vec<u16>,
        rank: u16,
    },
    /// Zeroes a whole register.
    Forget(&'static str),
}
