//! A real control plane of Kubernetes, which listens and connects only inside a test namespace.
//!
//! It has no node, so a test plays the kubelet: it gives a pod its address with
//! `patch --subresource=status`, and ends it with `delete --force`.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rifo_user::lab::Host;
use serde_json::json;
use tempfile::TempDir;

const PORT: u16 = 6443;
const ETCD: &str = "http://127.0.0.1:2379";
/// The API server makes it at its first start, and appends the authority that signed it.
const CERTIFICATE: &str = "apiserver.crt";
const ADMIN: &str = "admin.kubeconfig";
/// It starts in seconds, but not on a busy machine.
const PATIENCE: Duration = Duration::from_mins(3);

/// A program under a shell that kills it when its input closes, so that it ends with this process
/// however that ends. An API server that is only asked to stop waits a minute for its watchers.
struct Daemon(Child);

impl Daemon {
    const KEEPER: &str = r#""$@" & read -r _; kill -KILL $!; wait"#;
}

impl Drop for Daemon {
    fn drop(&mut self) {
        // This closes the input first.
        let _ = self.0.wait();
    }
}

/// etcd and kube-apiserver, with TLS and RBAC. Dropping it ends them and removes their data.
pub struct Cluster {
    servers: Vec<Daemon>,
    controllers: Vec<Daemon>,
    host: Host,
    programs: PathBuf,
    address: IpAddr,
    folder: TempDir,
}

impl Cluster {
    /// Starts the programs of the folder `programs`, and waits until the API server is ready at
    /// `address`, which is one of the host's or that of its loopback device.
    ///
    /// # Errors
    ///
    /// If one of them or `openssl` is missing, or the server does not become ready.
    pub fn start(host: &Host, programs: &Path, address: IpAddr) -> Result<Self> {
        let mut cluster = Self {
            servers: Vec::new(),
            controllers: Vec::new(),
            host: host.twin()?,
            programs: fs::canonicalize(programs).context("cannot find Kubernetes' programs")?,
            address,
            folder: tempfile::tempdir()?,
        };
        let key = cluster.path("accounts.key");
        host.sh(&format!(
            "ip link set lo up; openssl genrsa -out '{}' 2048",
            key.display()
        ))?;
        let mut secret = [0; 16];
        File::open("/dev/urandom")?.read_exact(&mut secret)?;
        let token = hex::encode(secret);
        let user = format!("{token},admin,admin,system:masters\n");
        fs::write(cluster.path("tokens.csv"), user)?;
        cluster.write_kubeconfig(ADMIN, &token)?;
        cluster.resume()?;
        Ok(cluster)
    }

    /// Kills the API server and etcd, as a crash would. Their data stays.
    pub fn stop(&mut self) {
        self.servers.clear();
    }

    /// Starts them again, with the data, the certificate and the tokens from before.
    ///
    /// # Errors
    ///
    /// If the API server does not become ready.
    pub fn resume(&mut self) -> Result<()> {
        self.stop();
        let etcd = format!(
            "--data-dir=etcd --listen-client-urls={ETCD} --advertise-client-urls={ETCD} \
             --listen-peer-urls=http://127.0.0.1:2380"
        );
        // The service `kubernetes` may not lead to a loopback address.
        let address = self.address;
        let endpoints = if address.is_loopback() {
            "none"
        } else {
            "lease"
        };
        let api = format!(
            "--etcd-servers={ETCD} --bind-address={address} --advertise-address={address} \
             --secure-port={PORT} --cert-dir=. --endpoint-reconciler-type={endpoints} \
             --anonymous-auth=false --token-auth-file=tokens.csv --authorization-mode=RBAC \
             --service-account-issuer=https://kubernetes.default.svc \
             --service-account-key-file=accounts.key \
             --service-account-signing-key-file=accounts.key \
             --service-cluster-ip-range=203.0.113.0/24 \
             --kubelet-preferred-address-types=InternalIP"
        );
        self.servers = vec![
            self.spawn("kube-apiserver", &api)?,
            self.spawn("etcd", &etcd)?,
        ];
        let began = Instant::now();
        while let Err(error) = self.kubectl("get --raw=/readyz --request-timeout=5s", "") {
            ensure!(
                began.elapsed() < PATIENCE,
                "the API server is not ready: {error:#}\n{}\n{}",
                self.last_words("etcd"),
                self.last_words("kube-apiserver")
            );
            std::thread::sleep(Duration::from_millis(500));
        }
        Ok(())
    }

    /// Adds the controllers and the scheduler, which a real node needs.
    ///
    /// # Errors
    ///
    /// If they are missing.
    pub fn start_controllers(&mut self) -> Result<()> {
        let both = format!("--kubeconfig={ADMIN} --leader-elect=false --secure-port=0");
        // An emulated node may be silent for long. The plugins' folder would be made in /usr.
        let manager = format!(
            "{both} --root-ca-file={CERTIFICATE} --node-monitor-grace-period=10m \
             --flex-volume-plugin-dir=plugins"
        );
        self.controllers = vec![
            self.spawn("kube-controller-manager", &manager)?,
            self.spawn("kube-scheduler", &both)?,
        ];
        Ok(())
    }

    /// Runs kubectl as the administrator, and returns what it prints. The arguments are split at
    /// white space, so a document goes in `input`: `apply -f -`, or `--patch-file=/dev/stdin`.
    ///
    /// # Errors
    ///
    /// If kubectl fails, with its complaint.
    pub fn kubectl(&self, arguments: &str, input: &str) -> Result<String> {
        let mut kubectl = Command::new(self.programs.join("kubectl"));
        kubectl
            .args(arguments.split_whitespace())
            .env_clear()
            .env("HOME", self.folder.path())
            .env("KUBECONFIG", self.admin())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let child = self.host.run(|| kubectl.spawn());
        let mut child = child.context("cannot run kubectl")?;
        let mut pipe = child.stdin.take().context("kubectl has no input")?;
        let output = std::thread::scope(|scope| {
            // If it does not read, its own complaint says why.
            scope.spawn(move || pipe.write_all(input.as_bytes()));
            child.wait_with_output()
        })?;
        ensure!(
            output.status.success(),
            "kubectl {arguments}: {}",
            String::from_utf8_lossy(&output.stderr).trim_end()
        );
        Ok(String::from_utf8(output.stdout)?)
    }

    /// Makes a namespace that can take pods at once, with or without the controllers.
    ///
    /// # Errors
    ///
    /// If the API server refuses it.
    pub fn namespace(&self, name: &str) -> Result<()> {
        let objects = json!({"apiVersion": "v1", "kind": "List", "items": [
            {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name}},
            {"apiVersion": "v1", "kind": "ServiceAccount",
             "metadata": {"name": "default", "namespace": name}},
        ]});
        (self.kubectl("apply --server-side -f -", &objects.to_string())).map(drop)
    }

    /// The administrator's kubeconfig.
    #[must_use]
    pub fn admin(&self) -> PathBuf {
        self.path(ADMIN)
    }

    /// A kubeconfig with the rights of a service account and no others, good for an hour.
    ///
    /// # Errors
    ///
    /// If there is no such account.
    pub fn kubeconfig(&self, namespace: &str, account: &str) -> Result<PathBuf> {
        let token = self.kubectl(&format!("-n {namespace} create token {account}"), "")?;
        self.write_kubeconfig(&format!("{namespace}.{account}.kubeconfig"), token.trim())
    }

    fn write_kubeconfig(&self, name: &str, token: &str) -> Result<PathBuf> {
        let server = format!("https://{}", SocketAddr::new(self.address, PORT));
        let cluster = json!({"server": server, "certificate-authority": self.path(CERTIFICATE)});
        let config = json!({
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "lab",
            "contexts": [{"name": "lab", "context": {"cluster": "lab", "user": "lab"}}],
            "clusters": [{"name": "lab", "cluster": cluster}],
            "users": [{"name": "lab", "user": {"token": token}}],
        });
        fs::write(self.path(name), config.to_string())?;
        Ok(self.path(name))
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn spawn(&self, name: &str, arguments: &str) -> Result<Daemon> {
        let program = self.programs.join(name);
        ensure!(program.is_file(), "{} is missing", program.display());
        let log = File::create(self.path(&format!("{name}.log")))?;
        let mut shell = Command::new("/bin/sh");
        shell
            .args(["-c", Daemon::KEEPER, "sh"])
            .arg(program)
            .args(arguments.split_whitespace())
            .current_dir(self.folder.path())
            // They would take settings and proxies from it.
            .env_clear()
            // Ctrl-C would end the shell and not the program.
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(log.try_clone()?)
            .stderr(log);
        Ok(Daemon(self.host.run(|| shell.spawn())?))
    }

    fn last_words(&self, name: &str) -> String {
        let log = fs::read_to_string(self.path(&format!("{name}.log"))).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        lines[lines.len().saturating_sub(10)..].join("\n")
    }
}
