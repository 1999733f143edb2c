//! Follows docs/kubernetes.md to its end on a real node, by running that page's own commands.

mod node;
mod page;
mod traffic;

use std::io::{Read, Write};
use std::process::Stdio;

use anyhow::{Context, Result, ensure};

use crate::node::{Node, eventually};
use crate::page::Page;
use crate::traffic::{PODS, Traffic};

/// In Mbit/s. The emulator cannot fill the rate of the page's example.
const RATE: f64 = 10.0;
/// The limit that the page gives the background pod.
const LIMIT: f64 = 2.0;
/// What a pod with one flow must get beside a background pod with eight.
const SHARE: f64 = 0.9;

#[test]
#[ignore = "it needs what `cargo xtask cluster` gathers"]
fn the_manual_works_on_a_real_node() -> Result<()> {
    let node = Node::start()?;
    follow(&node).inspect_err(|_| eprintln!("{}", node.evidence()))
}

fn follow(node: &Node) -> Result<()> {
    let mut page = Page::read(node)?;
    for pod in &PODS {
        pod.start(node)?;
    }
    let before = traces(node)?;
    page.run("Load the image")?;
    page.run("Install it")?;
    let installed = traces(node)?;
    ensure!(
        before.iter().zip(&installed).all(|(a, b)| a != b),
        "RIFO does not show in all of {installed:?}"
    );

    let file = page.take("Try a change on one node", "toml")?;
    node.edit_settings(&file.replace("950mbit", &format!("{RATE}mbit")))?;
    page.run("Try a change on one node")?;
    eventually("the node has the rate", || {
        let qdiscs = node.ssh("tc qdisc show dev eth0 root")?;
        ensure!(qdiscs.contains(&format!("rate {RATE}Mbit")), "{qdiscs}");
        Ok(())
    })?;

    Traffic::during(node, |traffic| {
        share(&mut page, node, traffic)?;
        top(&mut page, node)?;
        limit(&mut page, node, traffic)
    })?;
    let restarts = node.kubectl("-n rifo get pods -o jsonpath={..restartCount}")?;
    ensure!(restarts == "0", "RIFO's pod restarted {restarts} times");

    page.run("Remove it")?;
    let after = traces(node)?;
    ensure!(after == before, "{before:?} has become {after:?}");
    println!("The node and the cluster are as they were.");
    page.finish()
}

/// The places where RIFO shows: the qdiscs, the programs of tc, and the cluster's objects.
fn traces(node: &Node) -> Result<[String; 3]> {
    let programs = node.ssh("bpftool prog show")?;
    let kinds = "namespaces,clusterroles,clusterrolebindings,priorityclasses";
    Ok([
        node.ssh("tc qdisc show dev eth0; ip link show type ifb")?,
        format!("{} programs", programs.matches("sched_cls").count()),
        node.kubectl(&format!("get {kinds} -o name"))?,
    ])
}

/// Returns the goodput of the pod with one flow, and that of the pod with eight.
fn measure(traffic: &Traffic, case: &str) -> Result<[f64; 2]> {
    let [one, eight] = traffic.goodput();
    println!(
        "GOODPUT {case}: one flow {one:.2} Mbit/s ({:.1}%), eight flows {eight:.2} Mbit/s",
        100.0 * one / (one + eight)
    );
    // Headers take a twentieth. On a link that is not full, a share says nothing of the scheduler.
    ensure!(one + eight > 0.85 * RATE, "the pods did not fill the link");
    ensure!(one > 0.0 && eight > 0.0, "a pod has stopped sending");
    Ok([one, eight])
}

fn counted(node: &Node, name: &str, labels: &[(&str, &str)]) -> Result<()> {
    eventually(&format!("{name} counts {labels:?}"), || {
        ensure!(node.metric(name, labels)? > 0.0, "it is 0");
        Ok(())
    })
}

fn share(page: &mut Page, node: &Node, traffic: &Traffic) -> Result<()> {
    const BYTES: &str = "rifo_namespace_bytes_total";
    counted(node, "rifo_pods_in_sync", &[])?;
    measure(traffic, "with no label")?;
    page.run("Give pods a class or a limit")?;
    let web = [("namespace", "shop"), ("class", "normal")];
    let backup = [("namespace", "batch"), ("class", "background")];
    counted(node, BYTES, &backup)?;
    let read = || anyhow::Ok([node.metric(BYTES, &web)?, node.metric(BYTES, &backup)?]);
    let before = read()?;
    let [one, eight] = measure(traffic, "with the eight in the background")?;
    let (share, after) = (one / (one + eight), read()?);
    ensure!(share >= SHARE, "the one flow got less than {SHARE}");

    let [one, eight] = [0, 1].map(|pod| after[pod] - before[pod]);
    let exported = one / (one + eight);
    println!("By the exporter, shop sent {:.1}%.", 100.0 * exported);
    ensure!((exported - share).abs() < 0.05, "the receiver disagrees");
    Ok(())
}

/// Gives the page's command a terminal, and quits when it has shown both pods.
fn top(page: &mut Page, node: &Node) -> Result<()> {
    let block = page.take("See who sends", "sh")?;
    let mut shell = node.shell(r#"exec script -qec "stty cols 160 rows 50; $BLOCK" /dev/null"#)?;
    shell.env("BLOCK", block);
    shell.stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut terminal = node.host.run(|| shell.spawn())?;
    let mut keys = terminal.stdin.take().context("no keyboard")?;
    let mut screen = terminal.stdout.take().context("no screen")?;
    let names = PODS.map(|pod| format!("{}/{}", pod.namespace, pod.name));
    let (mut shown, mut buffer) = (String::new(), [0; 4096]);
    while !names.iter().all(|name| shown.contains(name)) {
        let length = screen.read(&mut buffer)?;
        ensure!(length > 0, "top did not name {names:?}: {shown:?}");
        shown += &String::from_utf8_lossy(&buffer[..length]);
    }
    keys.write_all(b"q")?;
    std::io::copy(&mut screen, &mut std::io::sink())?;
    ensure!(terminal.wait()?.success(), "top failed");
    println!("top names {}.", names.join(" and "));
    Ok(())
}

/// The page gives the eight flows their share back under a limit, and has the one ask for too much.
fn limit(page: &mut Page, node: &Node, traffic: &Traffic) -> Result<()> {
    page.run("Give pods a class or a limit")?;
    page.run("Who may be urgent")?;
    counted(node, "rifo_pod_requests_refused", &[("namespace", "shop")])?;
    let [_, eight] = measure(traffic, "with the eight under a limit")?;
    ensure!(
        (0.8 * LIMIT..LIMIT).contains(&eight),
        "the limit is {LIMIT} Mbit/s"
    );
    Ok(())
}
