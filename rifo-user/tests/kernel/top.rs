//! `top`, in a terminal emulator; and the manners of the commands that keep running.

use std::process::{Command, Stdio};

use rifo_user::lab::Pair;

use crate::common::{RIFO, Scratch};
use crate::support::{Lab, eventually, in_vm, skip};

/// A tmux server of our own, with one window.
struct Terminal<'a>(&'a Lab, Scratch);

impl<'a> Terminal<'a> {
    fn open(lab: &'a Lab, environment: &str) -> Self {
        let terminal = Self(lab, Scratch::new(""));
        let script = format!(
            "echo before; env {environment} \"{RIFO}\" top; echo status $?; stty -a; sleep 60"
        );
        std::fs::remove_file(&terminal.1.0).unwrap();
        terminal.tmux(&format!("new-session -d -x 80 -y 24 '{script}'"));
        terminal
    }

    fn tmux(&self, arguments: &str) -> String {
        self.0.sh(&format!(
            "SHELL=/bin/sh tmux -u -f /dev/null -S {} {arguments}",
            self.1
        ))
    }

    #[track_caller]
    fn shows(&self, text: &str) -> String {
        let mut screen = String::new();
        eventually(text, || {
            screen = self.tmux("capture-pane -p -e");
            screen.contains(text)
        });
        screen
    }
}

impl Drop for Terminal<'_> {
    fn drop(&mut self) {
        let _ = self
            .0
            .0
            .sender
            .sh(&format!("tmux -S {} kill-server", self.1));
    }
}

#[test]
fn top_shows_the_queue_and_who_is_dropped_and_gives_the_terminal_back() {
    if in_vm() {
        return skip("the virtual machines have no terminals; top has run on the host");
    }
    let lab = Lab::frozen();
    lab.ok("attach lab0 --rank mark -B 10 -k 0.2");
    lab.send(10, 5, 1000);
    lab.send(50, 1, 1000);
    for (environment, coloured) in [("-u NO_COLOR", true), ("NO_COLOR=1", false)] {
        let terminal = Terminal::open(&lab, environment);
        terminal.shows("r: the rule");
        terminal.tmux("send-keys r");
        let screen = terminal.shows("Min 10 to Max 50; highest admitted now: 30");
        assert!(
            screen.contains("5 packets") && screen.contains("G 2   B 10"),
            "{screen}"
        );
        assert_eq!(
            ["[32m", "[38;5;"].iter().any(|it| screen.contains(it)),
            coloured,
            "{screen}"
        );
        eventually("the dropped band shows", || {
            lab.send(50, 1, 1000);
            let screen = terminal.tmux("capture-pane -p");
            screen
                .lines()
                .any(|line| line.starts_with("50-59") && line.contains("100% █"))
        });
        for size in ["-x 3 -y 2", "-x 20 -y 16", "-x 200 -y 60"] {
            terminal.tmux(&format!("resize-window {size}"));
            std::thread::sleep(std::time::Duration::from_millis(200));
        }
        terminal.shows("highest admitted now: 30");
        terminal.tmux(if coloured {
            "send-keys q"
        } else {
            "send-keys C-c"
        });
        let screen = terminal.shows(" icanon");
        assert!(screen.contains("before\nstatus 0"), "{screen}");
    }
    // With its terminal gone it ends, also if no signal tells it to.
    let terminal = Terminal::open(&lab, "setsid --wait");
    terminal.shows("Flows");
    let is_top = |process: &std::fs::DirEntry| {
        std::fs::read(process.path().join("cmdline"))
            .is_ok_and(|it| it == format!("{RIFO}\0top\0").as_bytes())
    };
    let process = std::fs::read_dir("/proc")
        .unwrap()
        .flatten()
        .find(is_top)
        .unwrap();
    drop(terminal);
    eventually("top ends", || !is_top(&process));
    lab.rifo("top").fails(1, &["needs a terminal", "--watch"]);
}

#[test]
fn top_shows_the_flows_and_why_rifo_is_not_working() {
    if in_vm() {
        return skip("the virtual machines have no terminals; top has run on the host");
    }
    let lab = Lab::new();
    lab.ok("attach lab0 --rate 20mbit");
    let terminal = Terminal::open(&lab, "NO_COLOR=1");
    let socket = lab.socket(0, Pair::RECEIVER[0]);
    let from = format!("192.0.2.1:{}", socket.local_addr().unwrap().port());
    for size in ["-x 130 -y 36", "-x 3 -y 2", "-x 40 -y 40", "-x 80 -y 24"] {
        terminal.tmux(&format!("resize-window {size}"));
        eventually("the flow shows", || {
            socket.send_to(&[0; 100], (Pair::RECEIVER[0], 9)).unwrap();
            let screen = terminal.tmux("capture-pane -p");
            let row = |it: &str| {
                [&from, "192.0.2.2:9", "udp", " 0 urgent"]
                    .iter()
                    .all(|part| it.contains(part))
            };
            let whole = screen.lines().any(row) && screen.contains("Link   not full");
            match size {
                "-x 130 -y 36" => whole && screen.contains("Ranks"),
                "-x 80 -y 24" => whole && !screen.contains("Ranks"),
                _ => screen.contains("lab") && !whole,
            }
        });
    }
    lab.sh("tc qdisc replace dev lab0 root handle 5: pfifo");
    assert!(
        terminal
            .shows("but not working")
            .contains("shaper is not installed")
    );
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let lab = Lab::new();
    lab.ok("attach lab0 --rate 1gbit --rank mark");
    for arguments in [
        "stats lab0 --watch",
        "status",
        "trace lab0",
        "doctor --seconds 1",
        "completions bash",
        "tofino stats --port 1",
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut command = Command::new(RIFO);
        command
            .args(arguments.split(' '))
            .stdout(writer)
            .stderr(Stdio::piped());
        let ran = lab.0.sender.run(|| command.output()).unwrap();
        assert_eq!(
            (ran.status.code(), &*String::from_utf8_lossy(&ran.stderr)),
            (Some(0), ""),
            "{arguments}"
        );
    }
    assert_eq!(lab.stats()["program"]["tracing"], false);
}
