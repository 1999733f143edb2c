//! The experiments, each as flags of a single run.

use crate::report::Report;

/// A name, and flags.
pub type Choice = (&'static str, &'static str);
/// A title, and the figure.
pub type Metric = (&'static str, fn(&Report) -> Option<f64>);

pub struct Sweep {
    pub name: &'static str,
    pub title: &'static str,
    pub flags: &'static str,
    /// For how long flows arrive.
    pub seconds: f64,
    /// The flag that varies, and its values.
    pub axis: (&'static str, &'static [f64]),
    /// The others are compared with the first.
    pub contenders: &'static [Choice],
    pub metrics: &'static [Metric],
}

const SMALL: Metric = ("Small flows, mean ms", |it| it.flows.small.mean_ms);
const TAIL: Metric = ("Small flows, p99 ms", |it| it.flows.small.p99_ms);
const LARGE: Metric = ("Large flows, mean ms", |it| it.flows.large.mean_ms);
const THROUGHPUT: Metric = ("Large flows, Gbit/s", |it| it.flows.large.throughput_gbit);
const FINISHED: Metric = ("Large flows finished, %", |it| {
    Some(100.0 * it.flows.large.finished as f64 / it.flows.large.started as f64)
});
const ALL: &[Metric] = &[SMALL, TAIL, LARGE, THROUGHPUT];

const LOADS: (&str, &[f64]) = ("load", &[0.2, 0.4, 0.6, 0.8]);

const RIFO: Choice = ("RIFO", "--scheduler rifo");
const LENIENT: Choice = ("RIFO, lenient", "--scheduler rifo-lenient");
const PIFO: Choice = ("PIFO", "--scheduler pifo");
const SP_PIFO: Choice = ("SP-PIFO", "--scheduler sp-pifo");
const AIFO: Choice = ("AIFO", "--scheduler aifo");
const TCP: Choice = (
    "NewReno",
    "--scheduler tail-drop -B 100 --transport newreno",
);
const DCTCP: Choice = ("DCTCP", "--scheduler tail-drop -B 100 --transport dctcp");
const FAIR: &[Choice] = &[
    (
        "RIFO",
        "--scheduler rifo -B 100 --rank stfq --transport dctcp --mark-from 32",
    ),
    (
        "PIFO",
        "--scheduler pifo -B 100 --rank stfq --transport dctcp --mark-from 32",
    ),
    (
        "SP-PIFO",
        "--scheduler sp-pifo -B 100 --rank stfq --transport dctcp --mark-from 32",
    ),
    (
        "AIFO",
        "--scheduler aifo -B 100 --aifo-sample 1 --rank stfq --transport dctcp --mark-from 32",
    ),
    (
        "AFQ",
        "--scheduler afq -B 100 --transport dctcp --mark-from 32",
    ),
    TCP,
    DCTCP,
];

const WEB_SEARCH: Sweep = Sweep {
    name: "websearch",
    title: "Web search",
    flags: "--workload websearch --drain",
    seconds: 0.01,
    axis: LOADS,
    contenders: &[
        RIFO,
        ("RIFO, pow2", "--scheduler rifo --arithmetic pow2"),
        LENIENT,
        PIFO,
        SP_PIFO,
        AIFO,
        TCP,
        DCTCP,
    ],
    metrics: ALL,
};

/// A flow of 1 GB takes 87 ms, so a run must be long, which on the whole fabric takes minutes.
const DATA_MINING: Sweep = Sweep {
    name: "datamining",
    title: "Data mining, 16 hosts",
    flags: "--workload datamining --leaves 2 --spines 2 --hosts-per-leaf 8 --drain",
    seconds: 0.2,
    contenders: &[RIFO, LENIENT, PIFO, SP_PIFO, AIFO, TCP, DCTCP],
    ..WEB_SEARCH
};

pub const SWEEPS: &[Sweep] = &[
    Sweep {
        name: "netbench",
        title: "Web search with the settings of the authors' simulator",
        flags: "--workload websearch --access 1gbit -B 80",
        seconds: 1.0,
        axis: ("flows-per-second", &[8900.0]),
        contenders: &[
            RIFO,
            LENIENT,
            PIFO,
            ("PIFO, early data", "--scheduler pifo --accept-early-data"),
            ("RIFO, fixed timeout", "--scheduler rifo --timeout fixed"),
        ],
        metrics: &[SMALL, TAIL, LARGE, FINISHED],
    },
    WEB_SEARCH,
    // With one buffer for all, so that only the order differs.
    Sweep {
        name: "lanes",
        title: "Web search, with lanes and priority queues, B = 80",
        flags: "--workload websearch --drain -B 80",
        contenders: &[
            RIFO,
            ("RIFO, two lanes", "--scheduler rifo --lanes 2"),
            ("PACKS", "--scheduler packs"),
            SP_PIFO,
            PIFO,
        ],
        metrics: &[SMALL, TAIL, LARGE],
        ..WEB_SEARCH
    },
    DATA_MINING,
    // The loads that the authors' scripts offer where they say 0.2, 0.5 and 0.7.
    Sweep {
        name: "overload",
        title: "Data mining in overload, 16 hosts, finished flows only",
        flags: "--workload datamining --leaves 2 --spines 2 --hosts-per-leaf 8 --access 10gbit",
        seconds: 1.0,
        axis: ("load", &[5.0, 19.0, 48.0]),
        contenders: &[RIFO, LENIENT, PIFO, SP_PIFO, AIFO],
        metrics: &[SMALL, TAIL, LARGE, FINISHED],
    },
    Sweep {
        name: "pareto",
        title: "Pareto",
        flags: "--workload pareto --drain",
        seconds: 0.004,
        contenders: &[RIFO, PIFO, SP_PIFO, AIFO, TCP, DCTCP],
        ..WEB_SEARCH
    },
    Sweep {
        name: "tracking-range",
        title: "Web search, by T",
        contenders: &[
            ("T = 500", RIFO.1),
            ("T = 100", "--scheduler rifo -T 100"),
            ("T = 1000", "--scheduler rifo -T 1000"),
        ],
        ..WEB_SEARCH
    },
    Sweep {
        name: "buffer",
        title: "Web search, by B and k",
        contenders: &[
            ("B = 20", RIFO.1),
            ("B = 10", "--scheduler rifo -B 10"),
            ("B = 100", "--scheduler rifo -B 100"),
            ("B = 500", "--scheduler rifo -B 500"),
            ("B = 20, k = 0.3", "--scheduler rifo -k 0.3"),
        ],
        ..WEB_SEARCH
    },
    Sweep {
        name: "equal",
        title: "Web search, with T = B",
        contenders: &[
            ("RIFO 50", "--scheduler rifo -B 50 -T 50"),
            ("RIFO 100", "--scheduler rifo -B 100 -T 100"),
            ("RIFO 500", "--scheduler rifo -B 500"),
            ("AIFO 50", "--scheduler aifo -B 50"),
            ("AIFO 100", "--scheduler aifo -B 100"),
            ("AIFO 500", "--scheduler aifo -B 500"),
        ],
        metrics: &[SMALL, LARGE],
        ..WEB_SEARCH
    },
    Sweep {
        name: "equal-longer",
        title: "Web search, with T = B = 50, for ten times as long",
        seconds: 0.1,
        axis: ("load", &[0.6]),
        contenders: &[
            ("RIFO", "--scheduler rifo -B 50 -T 50"),
            ("RIFO, lenient", "--scheduler rifo-lenient -B 50 -T 50"),
            ("AIFO", "--scheduler aifo -B 50"),
        ],
        metrics: &[SMALL, LARGE],
        ..WEB_SEARCH
    },
    Sweep {
        name: "fair-websearch",
        title: "Fair queueing, web search",
        contenders: FAIR,
        ..WEB_SEARCH
    },
    Sweep {
        name: "fair-datamining",
        title: "Fair queueing, data mining, 16 hosts",
        axis: ("load", &[0.4, 0.8]),
        contenders: FAIR,
        ..DATA_MINING
    },
    Sweep {
        name: "rank-bits",
        title: "Web search, by the precision of ranks",
        axis: ("load", &[0.6]),
        contenders: &[
            ("RIFO, 256 B", RIFO.1),
            ("RIFO, 16 KB", "--scheduler rifo --rank-shift 14"),
            ("PIFO, 1 B", PIFO.1),
            ("PIFO, 256 B", "--scheduler pifo --rank-shift 8"),
            ("PIFO, 16 KB", "--scheduler pifo --rank-shift 14"),
        ],
        metrics: &[SMALL, TAIL, LARGE],
        ..WEB_SEARCH
    },
];
