//! Child processes that end with their test.

use std::{
    fs,
    net::TcpStream,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::atomic::{AtomicU32, Ordering::SeqCst},
    time::{Duration, Instant},
};

use tempfile::NamedTempFile;
use tokio::task::JoinHandle;

/// With this, a PHP script says that it has got where another request is to find it.
pub(crate) const HOLDING: &str = "file_put_contents('php://stderr', 'holding' . PHP_EOL);";

const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .parent()
        .unwrap()
        .join(path)
}

/// The path of a program or library that `scripts/test` has built in the same target folder as this test.
pub(crate) fn built(name: &str) -> PathBuf {
    let path = std::env::current_exe()
        .unwrap()
        .ancestors()
        .nth(2)
        .unwrap()
        .join(name);
    assert!(path.exists(), "{name} is not built; run scripts/test");
    path
}

/// The php.ini line that loads the extension.
pub(crate) fn extension() -> String {
    format!("extension={}", built("libhandstamp_php.so").display())
}

/// A port below the range that the kernel hands out, so that no connection takes it meanwhile.
pub(crate) fn free_port() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let candidates = std::iter::repeat_with(|| {
        10_000 + ((std::process::id() * 997 + NEXT.fetch_add(1, SeqCst)) % 20_000) as u16
    });
    // It does not listen, since a child that another thread has just forked would go on doing that.
    let is_free = |&port: &u16| {
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        socket.bind(([127, 0, 0, 1], port).into()).is_ok()
    };
    { candidates }.find(is_free).unwrap()
}

/// Runs a command that must succeed, and returns its output.
pub(crate) fn run(command: &mut Command) -> String {
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("{command:?}: {error}; run scripts/test"));
    let text = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(
        output.status.success(),
        "{command:?}: {text}{}",
        String::from_utf8_lossy(&output.stderr)
    );
    text
}

pub(crate) async fn eventually(what: &str, mut check: impl AsyncFnMut() -> bool) {
    let started = Instant::now();
    while !check().await {
        assert!(started.elapsed() < PATIENCE, "waited in vain until {what}");
        super::pause(25).await;
    }
}

/// A server in its own process group, so that its children are stopped with it.
pub(crate) struct Process {
    child: Child,
    log: NamedTempFile,
    pub(crate) port: u16,
}

impl Process {
    /// Starts it, and returns once it listens on `port`.
    pub(crate) fn start(command: &mut Command, port: u16) -> Self {
        let log = NamedTempFile::new().unwrap();
        let output = || log.as_file().try_clone().unwrap();
        let child = command
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(output())
            .stderr(output())
            .spawn();
        let child = child.unwrap_or_else(|error| panic!("{command:?}: {error}; run scripts/test"));
        let mut process = Self { child, log, port };
        let started = Instant::now();
        while TcpStream::connect(("127.0.0.1", port)).is_err() {
            let is_alive = process.child.try_wait().unwrap().is_none();
            assert!(
                is_alive && started.elapsed() < PATIENCE,
                "{command:?} did not start: {}",
                process.log()
            );
            std::thread::sleep(Duration::from_millis(5));
        }
        process
    }

    pub(crate) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log.path()).unwrap()).into()
    }

    /// Sends a slow request, and returns once its handler has logged that it is [holding](HOLDING).
    pub(crate) async fn holds<T: Send + 'static>(
        &self,
        request: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        let count = || self.log().matches("holding").count();
        let (before, request) = (count(), tokio::spawn(request));
        eventually("the slow request is holding", async || count() > before).await;
        request
    }

    pub(crate) fn signal(&self, name: &str) {
        let kill = format!("kill -s {name} -- -{}", self.child.id());
        Command::new("bash")
            .args(["-c", &kill])
            .stderr(Stdio::null())
            .status()
            .unwrap();
    }

    pub(crate) fn kill(&mut self) {
        self.signal("KILL");
        self.child.wait().unwrap();
    }

    /// Its exit code, once it has ended.
    pub(crate) fn exit_code(&mut self) -> Option<i32> {
        self.child.try_wait().unwrap()?.code()
    }

    /// The most memory that it has held, in KiB.
    pub(crate) fn peak_memory(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        status
            .split_once("VmHWM:")
            .unwrap()
            .1
            .split_whitespace()
            .next()
            .unwrap()
            .parse()
            .unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.child.try_wait().unwrap().is_none() {
            self.signal("TERM");
            let started = Instant::now();
            while self.child.try_wait().unwrap().is_none()
                && started.elapsed() < Duration::from_secs(2)
            {
                std::thread::sleep(Duration::from_millis(5));
            }
            self.kill();
        }
        if std::thread::panicking() {
            let log = self.log();
            eprintln!(
                "--- the server on port {} said:\n{}",
                self.port,
                &log[log.floor_char_boundary(log.len().saturating_sub(2500))..]
            );
        }
    }
}
