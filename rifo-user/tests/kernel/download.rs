//! What comes in: through the ifb, past the neighbours, and whatever becomes of the devices.

use std::io::Write;
use std::net::UdpSocket;

use rifo_user::lab::Pair;
use rifo_user::lab::frame::Datagram;
use serde_json::{Value, json};

use crate::common::{RIFO, Scratch};
use crate::faults::{interfere, steps};
use crate::support::{Lab, assert_freed, eventually, hooks, in_vm, number, reads};
use crate::tools::Running;

const PORT: u16 = 5555;

/// A lab whose far end sends to the host that has RIFO, and nothing unasked.
pub struct Inbound {
    pub lab: Lab,
    pub source: UdpSocket,
    sink: UdpSocket,
}

impl Inbound {
    pub fn new() -> Self {
        let lab = Lab::new();
        lab.sh("exec ip link set lab0 address 02:00:00:00:00:01");
        lab.sh("exec ip neighbour replace 192.0.2.2 lladdr 02:00:00:00:00:02 dev lab0");
        let far = "echo 1 > /proc/sys/net/ipv6/conf/all/disable_ipv6
                   ip route add 192.0.2.0/24 dev lab0
                   ip neighbour add 192.0.2.1 lladdr 02:00:00:00:00:01 dev lab0";
        lab.0.receiver.sh(far).unwrap();
        let source = lab.0.receiver.run(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
        let sink = lab
            .0
            .sender
            .run(|| UdpSocket::bind(("0.0.0.0", PORT)))
            .unwrap();
        nix::sys::socket::setsockopt(&sink, nix::sys::socket::sockopt::RcvBufForce, &(16 << 20))
            .unwrap();
        sink.set_nonblocking(true).unwrap();
        Self { lab, source, sink }
    }

    pub fn send(&self, count: usize, payload: usize) {
        for _ in 0..count {
            (self
                .source
                .send_to(&vec![0; payload], (Pair::SENDER[0], PORT)))
            .unwrap();
        }
    }

    /// The packets that have arrived since this was last asked.
    pub fn arrived(&self) -> usize {
        std::iter::from_fn(|| self.sink.recv(&mut [0]).ok()).count()
    }

    #[track_caller]
    pub fn receives(&self, count: usize) {
        let mut arrived = 0;
        eventually("the packets arrive", || {
            arrived += self.arrived();
            arrived >= count
        });
        assert_eq!(arrived, count);
    }

    #[track_caller]
    fn delivers(&self) {
        self.send(3, 100);
        self.receives(3);
    }

    pub fn download(&self) -> Value {
        self.lab.stats()["download"].take()
    }

    fn device(&self) -> String {
        self.download()["device"].as_str().unwrap().into()
    }

    /// All that `detach` must put back.
    pub fn surroundings(&self) -> String {
        self.lab.sh("exec ip -brief link") + &self.lab.tc()
    }
}

#[test]
fn downloads_are_judged_counted_apart_and_leave_nothing_behind() {
    let flags = ["", "--rate 5mbit --lanes 1", "--rate 5mbit --hook clsact"];
    for (flags, read) in flags.into_iter().zip(reads().iter().cycle()) {
        let it = Inbound::new();
        let (lab, before) = (&it.lab, it.surroundings());
        let said = lab
            .ok(&format!(
                "attach lab0 --download 10mbit --read {read} {flags}"
            ))
            .err;
        assert!(said.contains("downloads shaped to 10mbit") && !said.contains("warning"));
        it.delivers();
        let stats = lab.stats();
        let download = &stats["download"];
        assert_eq!(
            (&stats["notices"], &stats["working"]),
            (&json!([]), &json!(true))
        );
        assert_eq!(stats["packets"]["admitted"], 0);
        assert_eq!(stats["config"]["download"], 10_000_000);
        assert_eq!(download["interface"], "lab0");
        assert_eq!(
            download["reasons"]["rule"],
            json!({"packets": 3, "bytes": 426})
        );
        assert_eq!(
            download["config"]["lanes"],
            if flags.contains("lanes") { 1 } else { 2 }
        );
        assert_eq!(
            lab.json("status")["interfaces"].as_array().unwrap().len(),
            1
        );
        lab.rifo(&format!("set {} -T 9", it.device()))
            .fails(1, &["name lab0"]);

        lab.ok("set lab0 -T 9");
        it.delivers();
        let download = it.download();
        assert_eq!(download["config"]["tracking_range"], 9);
        assert_eq!(download["packets"]["admitted"], 6);
        lab.ok("detach lab0");
        assert_eq!(it.surroundings(), before);
        assert_freed(number(&download["program"]["id"]));
        it.delivers();
    }
}

#[test]
fn the_rule_drops_what_comes_in_and_a_queue_that_is_removed_is_delivered() {
    let it = Inbound::new();
    it.lab
        .ok("attach lab0 --rate 1mbit --download 8kbit -B 20 --rank dscp --spare off");
    it.send(40, 200);
    let stats = it.download();
    let admitted = number(&stats["packets"]["admitted"]);
    assert!(
        admitted < 40 && number(&stats["queue"]["packets"]) > 0,
        "{stats}"
    );
    assert_eq!(stats["reasons"]["full"]["packets"], 40 - admitted);
    // The timer of so slow a shaper would otherwise outlast the command.
    it.lab.ok("set lab0 --download 80kbit");
    it.lab.ok("set lab0 --download off");
    it.receives(admitted.try_into().unwrap());
    assert!(it.download().is_null());
    assert_eq!(it.lab.stats()["config"]["rate"], 1_000_000);
}

#[test]
fn a_drop_costs_a_blank_that_is_never_delivered() {
    for lanes in [1, 2] {
        let it = Inbound::new();
        it.lab.ok(&format!(
            "attach lab0 --download 2mbit -B 30kb --lanes {lanes}"
        ));
        let sent = it.lab.delivered();
        eventually("blanks have taken their turn", || {
            // As QUIC, which can be expected to slow down.
            let packet = [&[0xc0, 0, 0, 0, 1][..], &[0; 1195]].concat();
            (0..50).for_each(|_| _ = it.source.send_to(&packet, (Pair::SENDER[0], PORT)));
            number(&it.download()["toll_bytes"]) > 20_000
        });
        eventually("the queue drains", || {
            it.download()["queue"]["packets"] == 0
        });
        let stats = it.download();
        let blanks = number(&stats["toll_bytes"]) / 1242;
        let link = it
            .lab
            .sh(&format!("exec ip -s -j link show {}", it.device()));
        let counts = &serde_json::from_str::<Value>(&link).unwrap()[0]["stats64"];
        let [shaped, delivered] = ["rx", "tx"].map(|it| number(&counts[it]["packets"]));
        let (discarded, admitted) = (shaped - delivered, number(&stats["packets"]["admitted"]));
        assert!(
            (1..=blanks).contains(&discarded) && blanks * 4 <= shaped * 3 + 4,
            "{counts}{stats}"
        );
        assert!(delivered <= admitted);
        it.receives(delivered.try_into().unwrap());
        assert_eq!(it.lab.delivered(), sent, "a blank went out");
    }
}

#[test]
fn other_filters_the_firewall_and_marks_work_as_before() {
    let it = Inbound::new();
    let lab = &it.lab;
    lab.sh(
        "tc qdisc add dev lab0 clsact; ip link add tap0 type veth peer name tap1
            echo 1 > /proc/sys/net/ipv6/conf/all/disable_ipv6
            ip link set tap0 up; ip link set tap1 up
            nft add table inet t; nft add chain inet t c '{ type filter hook input priority 0; }'
            nft add rule inet t c udp length 58 drop",
    );
    lab.ok("attach lab0 --download 10mbit");
    lab.sh("tc filter add dev lab0 ingress u32 match u32 0 0 \
            action mirred egress mirror dev tap0 continue");
    it.send(2, 50);
    it.delivers();
    let copies = lab.sh("exec ip -s -j link show tap1");
    let copies = &serde_json::from_str::<Value>(&copies).unwrap()[0]["stats64"]["rx"]["packets"];
    assert_eq!(
        (
            number(copies),
            number(&it.download()["packets"]["admitted"])
        ),
        (5, 5)
    );

    // The kernel would skip this hook for a packet that comes back from an ifb.
    lab.sh("nft add table netdev n
            nft add chain netdev n c '{ type filter hook ingress device lab0 priority 0; }'
            nft add rule netdev n c udp length 68 drop");
    it.send(2, 60);
    it.delivers();
    assert_eq!(it.download()["unscheduled"]["firewall"], 5);
    assert_eq!(lab.codes(), ["download_bypassed"]);
    assert!(lab.ok("set lab0").err.contains("prerouting"));
    lab.sh("nft delete table netdev n");
    it.delivers();
    assert!(lab.codes().is_empty());

    lab.sh("tc filter add dev lab0 ingress prio 1 u32 match u32 0 0 classid 1:1");
    it.send(30, 100);
    it.receives(30);
    assert_eq!(lab.codes(), ["download_bypassed"]);
    lab.ok("detach lab0");
    assert!(lab.tc().contains("tap0") && !lab.tc().contains("bpf"));
    lab.sh("tc filter add dev lab0 ingress prio 65535 u32 match u32 0 0 classid 1:1");
    lab.rifo("attach lab0 --download 1mbit")
        .fails(1, &["priority 65535"]);
}

#[test]
fn a_flowtable_keeps_no_download_from_being_scheduled_and_a_chain_beside_it_does() {
    for read in reads() {
        let it = Inbound::new();
        let flowtable = "exec nft 'add table inet t
            add flowtable inet t f { hook ingress priority 0; devices = { lab0 }; }'";
        if !it.lab.sh_or_skip(flowtable) {
            return;
        }
        let said = it
            .lab
            .ok(&format!("attach lab0 --download 10mbit --read {read}"));
        assert!(!said.err.contains("warning"), "{}", said.err);
        it.delivers();
        it.lab.sh(
            "exec nft 'add chain inet t c { type filter hook ingress device lab0 priority 5; }'",
        );
        it.delivers();
        let stats = it.download();
        assert_eq!(
            [
                &stats["packets"]["admitted"],
                &stats["unscheduled"]["firewall"]
            ],
            [3, 3]
        );
    }
}

/// The kernel would skip the hook for a packet that has been through an ifb.
#[test]
fn a_download_that_is_forwarded_still_meets_an_egress_chain() {
    for read in reads() {
        let it = Inbound::new();
        let lab = &it.lab;
        lab.sh(
            "ip link add lan0 type veth peer name lan1; ip link set lan0 up; ip link set lan1 up
                ip address add 198.51.100.1/24 dev lan0; echo 1 > /proc/sys/net/ipv4/ip_forward
                ip neighbour add 198.51.100.2 lladdr 02:00:00:00:00:09 dev lan0",
        );
        let route = "exec ip route add 198.51.100.0/24 via 192.0.2.1";
        lab.0.receiver.sh(route).unwrap();
        lab.ok(&format!("attach lab0 --download 10mbit --read {read}"));
        it.delivers();
        lab.sh("nft add table netdev n
                nft add chain netdev n c '{ type filter hook egress device lan0 priority 0; }'
                nft add rule netdev n c udp dport 7 counter drop");
        eventually("the chain is noticed", || {
            it.delivers();
            lab.codes() == ["download_bypassed"]
        });
        it.source.send_to(&[0; 9], "198.51.100.2:7").unwrap();
        eventually("it is dropped", || {
            lab.sh("nft list ruleset").contains("packets 1 ")
        });
    }
}

#[test]
fn a_mark_that_comes_in_ranks_the_packet_and_reaches_the_firewall() {
    let lab = Lab::new();
    // The kernel clears a mark between namespaces, so both ends are in this one.
    lab.sh(
        "ip link add a0 type veth peer name b0 address 02:00:00:00:00:07
            ip link set a0 up; ip link set b0 up; ip address add 198.51.100.1/24 dev a0
            ip neighbour add 198.51.100.2 lladdr 02:00:00:00:00:07 dev a0; nft add table ip t
            nft add chain ip t c '{ type filter hook prerouting priority 0; }'
            nft add rule ip t c iifname b0 meta mark 7 counter",
    );
    lab.ok("attach b0 --download 10mbit --rank mark");
    lab.send_to([198, 51, 100, 2].into(), 7, 4, &[0; 100]);
    assert_eq!(lab.json("stats b0")["download"]["registers"]["max"], 7);
    eventually("the mark is there", || {
        lab.sh("nft list ruleset").contains("packets 4 ")
    });
}

#[test]
fn an_ifb_that_is_down_or_deleted_loses_nothing_and_is_mended() {
    for read in reads() {
        let it = Inbound::new();
        let lab = &it.lab;
        lab.ok(&format!("attach lab0 --download 10mbit --read {read}"));
        lab.ok("set lab0 --download 7mbit");
        let device = it.device();
        // To another namespace and back.
        let away = "unshare -n sh -c \"nsenter -t $$ -n ip link set @ netns \\$\\$; ip link set @ netns $$\"
                    ip link set @ up";
        for harm in [
            "ip link set @ down",
            "tc qdisc del dev @ root",
            "tc qdisc del dev @ parent 71f0:1",
            away,
            "ip link del @",
        ] {
            lab.sh(&harm.replace('@', &device));
            it.delivers();
            assert_eq!(lab.codes(), ["download_broken"], "{harm}");
            assert!(
                lab.ok("status lab0")
                    .out
                    .contains("set lab0 --download 7mbit")
            );
            lab.ok("set lab0 --download 7mbit");
            let before = number(&it.download()["packets"]["admitted"]);
            it.delivers();
            assert_eq!(it.download()["packets"]["admitted"], before + 3);
            assert!(lab.codes().is_empty(), "{harm}");
        }
    }
}

#[test]
fn a_frame_too_large_for_the_shaper_is_delivered() {
    let it = Inbound::new();
    it.lab.ok("attach lab0 --download 10mbit --overhead 44");
    for host in [&it.lab.0.sender, &it.lab.0.receiver] {
        host.sh("exec ip link set lab0 mtu 9000").unwrap();
    }
    it.send(2, 8000);
    it.receives(2);
    assert_eq!(it.download()["unscheduled"]["too_large"], 2);
    assert_eq!(it.lab.codes(), ["link_changed"]);
    it.lab.ok("set lab0");
    it.send(2, 8000);
    it.receives(2);
    assert_eq!(it.download()["packets"]["admitted"], 2);
}

#[test]
fn long_names_renames_and_a_deleted_interface_leave_nothing() {
    let lab = Lab::new();
    let before = lab.sh("ip -brief link");
    let names = ["fifteen-chars-a", "fifteen-chars-b"];
    let add = format!("ip link add {} type veth peer name {}", names[0], names[1]);
    lab.sh(&add);
    for name in names {
        lab.ok(&format!("attach {name} --download 10mbit"));
    }
    lab.sh(&format!("ip link set {} name other0", names[1]));
    assert_eq!(lab.json("stats other0")["download"]["interface"], "other0");
    lab.sh("ip link del other0");
    let problems = lab.json("status")["problems"].take();
    assert_eq!(problems.as_array().unwrap().len(), 2);
    lab.rifo("detach typo0").fails(1, &["no interface"]);
    lab.ok(&format!("detach {}", names[0]));
    let orphan = lab.json("status")["problems"][0]["interface"].take();
    lab.ok(&format!("detach {}", orphan.as_str().unwrap()));
    assert_eq!(lab.sh("ip -brief link"), before);

    lab.sh(&add);
    lab.ok(&format!("attach {} --download 10mbit", names[0]));
    lab.sh(&format!("ip link del {}; {add}", names[0]));
    lab.ok(&format!("detach {}", names[0]));
    assert_eq!(lab.sh("ip link show type ifb"), "");
    lab.ok(&format!("attach {} --download 10mbit", names[0]));
    lab.sh(&format!("ip link del {}", names[0]));
    lab.ok("attach lab0 --rate 1mbit");
    assert_eq!(lab.sh("ip -brief link"), before);
}

#[test]
fn the_service_sets_downloads_up_mends_them_and_clears_up_after_a_deleted_interface() {
    let it = Inbound::new();
    let file = Scratch::new("version = 1\n[interfaces.lab0]\ndownload = '10mbit'\noverhead = 44");
    let mut service = Running::start(&it.lab, &format!("apply --follow {file}"));
    assert!(service.line().ends_with("downloads shaped to 10mbit"));
    assert!(
        it.lab
            .ok(&format!("apply {file}"))
            .out
            .starts_with("lab0: unchanged")
    );
    it.lab.sh(&format!("ip link del {}", it.device()));
    assert!(service.line().starts_with("lab0: changed"));
    it.delivers();
    assert_eq!(it.download()["packets"]["admitted"], 3);
    it.lab.sh("ip link del lab0");
    eventually("the ifb goes", || {
        !it.lab.sh("ip -brief link").contains("rifo")
    });
}

#[test]
fn a_device_without_a_link_header_has_its_downloads_ranked() {
    let lab = Lab::new();
    let mut tun = lab.0.sender.run(|| rifo_lab::vpn::tun("tun0")).unwrap();
    lab.sh("ip link set tun0 up; ip address flush dev lab0; ip address add 192.0.2.2/24 dev tun0");
    let sink = lab
        .0
        .sender
        .run(|| UdpSocket::bind(("0.0.0.0", PORT)))
        .unwrap();
    lab.ok("attach tun0 --download 10mbit --rank dscp");
    let datagram = Datagram {
        traffic_class: 46 << 2,
        ..Datagram::udp(PORT, &[0; 100])
    };
    tun.write_all(&datagram.frame()[14..]).unwrap();
    assert_eq!(lab.json("stats tun0")["download"]["registers"]["min"], 10);
    sink.set_nonblocking(true).unwrap();
    eventually("it arrives", || sink.recv(&mut [0]).is_ok());
}

#[test]
fn a_command_that_is_killed_or_fails_at_any_step_loses_nothing_and_leaves_nothing() {
    let it = Inbound::new();
    let (lab, pristine) = (&it.lab, it.surroundings());
    let hook = hooks()[0];
    let attach = format!("attach lab0 --rate 5mbit --download 9mbit --rank mark --hook {hook}");
    let commands = [
        &attach,
        "detach lab0",
        "set lab0 --rate 6mbit --download 7mbit",
    ];
    for arguments in &commands[..if in_vm() { 2 } else { 3 }] {
        let prepare = || {
            lab.rifo("detach lab0");
            assert_eq!(it.surroundings(), pristine);
            (*arguments != attach).then(|| lab.ok(&attach));
        };
        prepare();
        for step in steps(lab, arguments) {
            println!("{arguments}, at {step:?}");
            prepare();
            assert_eq!(interfere(lab, arguments, step, true).code, None);
            it.delivers();
            if in_vm() {
                continue;
            }
            prepare();
            let config = || lab.rifo("status lab0").out.replace(char::is_numeric, "");
            let before = (config(), lab.sh("exec tc qdisc show"));
            if interfere(lab, arguments, step, false).code != Some(0) {
                let qdiscs = lab.sh("exec tc qdisc show");
                assert_eq!((config(), qdiscs), before);
            }
            it.delivers();
        }
        prepare();
    }
}

#[test]
fn a_kernel_without_ifb_is_refused_and_nothing_changes() {
    let it = Inbound::new();
    let (lab, before) = (&it.lab, it.surroundings());
    let attach = format!("{RIFO} attach lab0 --rate 5mbit --download 9mbit");
    // The first request for a link is the one that looks for the driver.
    let log = lab
        .command("strace", &format!("-e trace=sendto {attach}"))
        .err;
    let nth = 1 + log
        .lines()
        .position(|it| it.contains("RTM_NEWLINK"))
        .unwrap();
    lab.ok("detach lab0");
    let inject = format!("-o /dev/null -e inject=sendto:error=EOPNOTSUPP:when={nth} {attach}");
    lab.command("strace", &inject)
        .fails(1, &["install the module ifb"]);
    assert_eq!(it.surroundings(), before);
}

#[test]
fn every_view_shows_both_directions_under_the_interfaces_name() {
    let it = Inbound::new();
    let lab = &it.lab;
    lab.ok("attach lab0 --rate 5mbit");
    lab.rifo("trace lab0 --download")
        .fails(1, &["--download RATE"]);
    lab.ok("set lab0 --download 10mbit -T 33");
    let mut trace = Running::start(lab, "trace lab0 --download --count 1");
    assert!(trace.line().starts_with("# -T 33 ") && trace.line().starts_with("rank,"));
    it.delivers();
    assert_eq!(trace.line(), "0,0,0,0,1,admit,rule");
    trace.0.wait().unwrap();
    for command in ["status", "stats lab0"] {
        let shown = lab.ok(command).out;
        assert!(
            shown.starts_with("lab0: ") && shown.contains("\nlab0 downloads: "),
            "{shown}"
        );
    }
    let mut watch = Running::start(lab, "stats lab0 --watch");
    assert!([(); 3].map(|()| watch.line())[2].ends_with(" downloads"));
    let findings = lab.json("doctor lab0 --seconds 1")["findings"].take();
    let last = findings.as_array().unwrap().last().unwrap();
    assert_eq!(
        (&last["interface"], &last["check"]),
        (&json!("lab0"), &json!("download"))
    );
    let _exporter = crate::export::start(lab);
    let page = crate::export::scrape(lab);
    for sample in [
        "rifo_interfaces 1\n",
        "rifo_packets_total{interface=\"lab0\",outcome=\"admitted\"} 0\n",
        "rifo_download_packets_total{interface=\"lab0\",outcome=\"admitted\"} 3\n",
        "rifo_download_rate_bytes_per_second{interface=\"lab0\"} 1250000\n",
    ] {
        assert!(page.contains(sample), "{sample}{page}");
    }
}
