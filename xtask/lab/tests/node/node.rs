//! A cluster of one node, which is a virtual machine. Its link ends in the namespace of the control
//! plane, where the operator works too, and leads nowhere else.

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use rifo_lab::cluster::Cluster;
use rifo_user::lab::Host;
use tempfile::TempDir;

/// The two ends of the link. xtask/src/cluster/node.sh has them too.
pub const HERE: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const ADDRESS: &str = "192.0.2.2";
pub const NAME: &str = "node-1";
/// For each step, under emulation on a busy machine.
pub const PATIENCE: Duration = Duration::from_mins(10);

/// One of the paths that `cargo xtask cluster` gives.
pub fn given(name: &str) -> Result<PathBuf> {
    let path = env::var_os(format!("RIFO_{name}")).map(PathBuf::from);
    path.context("run this with `cargo xtask cluster`")
}

pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../..")
        .join(path)
}

/// Tries until it succeeds, and gives the last failure if it never does.
pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let began = Instant::now();
    loop {
        match attempt() {
            Err(_) if began.elapsed() < PATIENCE => std::thread::sleep(Duration::from_secs(3)),
            outcome => {
                let found = outcome.with_context(|| format!("waited in vain until {what}"))?;
                println!("After {} s, {what}.", began.elapsed().as_secs());
                return Ok(found);
            }
        }
    }
}

pub struct Node {
    pub host: Host,
    pub cluster: Cluster,
    /// Where the operator works: it has the keys, the image and a copy of the manifests.
    pub desk: TempDir,
    machine: Option<Child>,
}

impl Node {
    pub fn start() -> Result<Self> {
        let host = Host::new()?;
        host.sh("ip tuntap add node0 mode tap")?;
        host.configure("node0", &[HERE.into()])?;
        let mut cluster = Cluster::start(&host, &given("KUBERNETES")?, HERE.into())?;
        cluster.start_controllers()?;
        let mut node = Self {
            host,
            cluster,
            desk: tempfile::tempdir()?,
            machine: None,
        };
        node.sh(&format!(
            r#"mkdir -p bin packaging target/package
            cp -R '{}' packaging
            ln -s "$RIFO_IMAGE" target/package/rifo-{}-$(dpkg --print-architecture).oci.tar
            kubectl config view --flatten > kubeconfig
            for key in host operator; do ssh-keygen -q -t ed25519 -N '' -f $key; done
            echo "{NAME} $(cat host.pub)" > known_hosts
            options="-F none -i operator -oIdentitiesOnly=yes -oBatchMode=yes -oConnectTimeout=60"
            options="$options -oHostName={ADDRESS} -oHostKeyAlias={NAME}"
            options="$options -oUserKnownHostsFile=$PWD/known_hosts"
            printf '#!/bin/sh\nexec %s %s "$@"\n' "$(command -v ssh)" "$options" > bin/ssh
            chmod +x bin/ssh"#,
            repository("packaging/kubernetes").display(),
            env!("CARGO_PKG_VERSION"),
        ))?;

        let mut machine = Command::new(given("XTASK")?);
        machine
            .args(["vm", "--tap=node0"])
            .arg(given("KERNEL")?)
            .args(["sh", "-e"])
            .arg(repository("xtask/src/cluster/boot.sh"))
            .args([&given("PACKAGES")?, &given("KUBERNETES")?, node.desk.path()]);
        node.machine = Some(node.host.run(|| machine.spawn())?);
        eventually("containerd answers", || node.ssh("ctr version"))?;
        node.sh(r#"ssh "root@$NODE" ctr -n k8s.io images import - < "$RIFO_BUSYBOX""#)?;
        eventually("the node is ready", || {
            node.kubectl(&format!("wait --for=condition=Ready node/{NAME}"))
        })?;
        Ok(node)
    }

    /// A script in the operator's shell. It is for the caller to start it inside the namespace.
    pub fn shell(&self, script: &str) -> Result<Command> {
        let (desk, programs) = (self.desk.path(), given("KUBERNETES")?);
        let path = format!("{}/bin:{}:/usr/bin", desk.display(), programs.display());
        let mut shell = Command::new("timeout");
        shell
            .args(["--foreground", &PATIENCE.as_secs().to_string()])
            .args(["sh", "-ec", script])
            .current_dir(desk)
            .stdin(Stdio::null())
            .env_clear()
            .envs(env::vars().filter(|it| it.0.starts_with("RIFO_")))
            .envs([("PATH", &*path), ("NODE", NAME), ("TERM", "xterm")])
            .env("HOME", desk)
            .env("KUBECONFIG", self.cluster.admin());
        Ok(shell)
    }

    pub fn sh(&self, script: &str) -> Result<String> {
        let mut shell = self.shell(script)?;
        let output = self.host.run(|| shell.output())?;
        let said = String::from_utf8_lossy(&output.stdout);
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(
            output.status.success(),
            "{script}\n{said}{complaint}{}",
            output.status
        );
        Ok(said.into())
    }

    /// Runs a command that has no single quotes on the node.
    pub fn ssh(&self, command: &str) -> Result<String> {
        self.sh(&format!("ssh root@{NAME} '{command}'"))
    }

    pub fn kubectl(&self, arguments: &str) -> Result<String> {
        self.sh(&format!("kubectl {arguments}"))
    }

    /// The sum of the exporter's series of this name that have all these labels, if there are any.
    pub fn metric(&self, name: &str, labels: &[(&str, &str)]) -> Result<f64> {
        let page = self.sh(&format!("curl -fsS http://{ADDRESS}:9743/metrics"))?;
        let value = |line: &str| {
            let (series, value) = line.rsplit_once(' ')?;
            let has = |(key, text): &(_, _)| series.contains(&format!("{key}=\"{text}\""));
            (series.split('{').next() == Some(name) && labels.iter().all(has))
                .then(|| value.parse::<f64>().ok())?
        };
        let sum = page.lines().filter_map(value).reduce(|a, b| a + b);
        sum.with_context(|| format!("there is no {name} with {labels:?}"))
    }

    /// Replaces the configuration file in the operator's copy of the manifests.
    pub fn edit_settings(&self, file: &str) -> Result<()> {
        const KEY: &str = "rifo.toml: |";
        let path = (self.desk.path()).join("packaging/kubernetes/install/configmap.yaml");
        let before = fs::read_to_string(&path)?;
        let head = before.split_once(KEY).context("the file has moved")?.0;
        let file = format!("\n{file}").replace('\n', "\n    ");
        Ok(fs::write(path, format!("{head}{KEY}{file}"))?)
    }

    /// What may explain a failure.
    pub fn evidence(&self) -> String {
        [
            self.kubectl("get events --all-namespaces | tail -n 30"),
            self.kubectl("-n rifo logs daemonset/rifo --tail=30"),
            self.ssh("tail -n 15 /var/log/*.log"),
        ]
        .map(|it| it.unwrap_or_else(|error| error.to_string()))
        .join("\n")
    }
}

impl Drop for Node {
    /// A machine that does not answer ends with the test's namespace of processes.
    fn drop(&mut self) {
        if let (Ok(_), Some(machine)) = (self.ssh("touch /run/done"), &mut self.machine) {
            let _ = machine.wait();
        }
    }
}
