//! `handstamp proxy`. It only moves HTTP: what happens to cookies is decided in core, behind the door.
//!
//! | File | Job |
//! | --- | --- |
//! | `options` | the command line |
//! | `server`, `socket` | clients' connections, and stopping |
//! | `forward` | one request, from its arrival to its reply |
//! | `headers` | the headers that belong to one hop |
//! | `upload`, `download`, `tunnel` | bodies, and upgraded connections |
//! | `upstream` | the connections to the app |
//! | `users` | asking the app who a session's user is |
//! | `admin`, `access` | readiness and metrics, and the access log |

mod access;
mod admin;
mod download;
mod forward;
mod headers;
mod options;
mod server;
mod socket;
mod tunnel;
mod upload;
mod upstream;
mod users;

use std::time::Duration;

use handstamp::{Manager, door::sealed::Sealing};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
pub(crate) use options::Options;
use tokio::sync::watch;

use crate::{Failure, Outcome, args::Args, place, store_url};

/// What all requests share. It lives as long as the process.
struct Proxy {
    sealing: Sealing,
    upstream: upstream::Upstream,
    users: Option<users::Asker>,
    access: access::Log,
    client_timeout: Duration,
    upstream_timeout: Duration,
    /// Says that it is stopping. Each connection has a receiver, so this also tells when the last has closed.
    stopping: watch::Sender<bool>,
}

pub(crate) async fn run(args: &Args, options: &Options) -> Outcome {
    let (config, cookies) = options.checked().map_err(Failure::Usage)?;
    let upstream = upstream::Upstream::new(options).map_err(Failure::Usage)?;
    let access = access::Log::open(options).map_err(Failure::Usage)?;
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .init();
    // Each client needs two files, and the usual limit is 1,024.
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
    let metrics = options
        .admin_listen
        .map(|_| admin::record_metrics())
        .transpose()?;

    let mut store = Manager::builder().url(place::url_of(store_url(args)?)?);
    if let Some(name) = args.realm.as_ref().filter(|name| !name.is_empty()) {
        store = store.realm(name);
    }
    let users = users::Asker::new(options);
    let proxy: &Proxy = Box::leak(Box::new(Proxy {
        sealing: Sealing::open(&store.open().await?, config, cookies, users.is_some()).await?,
        upstream,
        users,
        access,
        client_timeout: options.client_timeout,
        upstream_timeout: options.upstream_timeout,
        stopping: watch::Sender::new(false),
    }));
    if options.release && !options.watch {
        tracing::warn!(
            "--release is on, so browsers get their plain cookies back, and nothing new is protected"
        );
    }

    let signal = server::signal()?;
    if let Some((address, metrics)) = options.admin_listen.zip(metrics) {
        tokio::spawn(admin::serve(
            proxy,
            server::listen(address, "--admin-listen")?,
            metrics,
        ));
    }
    let listener = server::listen(options.listen, "--listen")?;
    // A failure has been reported as an event, and the next round tries again.
    every(1, || proxy.sealing.look_after_endings());
    every(5, || proxy.sealing.look_after_keys());
    every(5, || async { proxy.upstream.close_idle() });
    server::serve(proxy, listener, signal).await;
    proxy.sealing.manager().look_after_last_counts().await;
    Ok(())
}

fn every<F: Future + Send>(seconds: u64, task: impl Fn() -> F + Send + 'static) {
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(Duration::from_secs(seconds)).await;
            task().await;
        }
    });
}
