//! The access log, and the metrics of requests. Neither has a cookie or a query, since those hold secrets.

use std::{
    fs::File,
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    time::{Instant, SystemTime},
};

use http::{Request, StatusCode};
use parking_lot::Mutex;

use super::{Options, forward::Peer};
use crate::output::{plain, time};

pub(super) struct Log {
    file: Option<Mutex<Box<dyn Write + Send>>>,
    has_metrics: bool,
}

/// When a request arrived, and the start of its line.
pub(super) type Entry = Option<(Instant, String)>;

impl Log {
    pub(super) fn open(options: &Options) -> Result<Self, String> {
        let file: Option<Box<dyn Write + Send>> = match &options.access_log {
            None => None,
            Some(path) if path.as_os_str() == "-" => Some(Box::new(io::stdout())),
            Some(path) => match File::options()
                .append(true)
                .create(true)
                .mode(0o640)
                .open(path)
            {
                Ok(file) => Some(Box::new(file)),
                Err(error) => {
                    return Err(format!(
                        "cannot open --access-log {}: {error}",
                        path.display()
                    ));
                }
            },
        };
        Ok(Self {
            file: file.map(Mutex::new),
            has_metrics: options.admin_listen.is_some(),
        })
    }

    pub(super) fn begin<B>(&self, request: &Request<B>, peer: &Peer) -> Entry {
        let line = |_| {
            format!(
                "{} {} {} {}",
                time(SystemTime::now()),
                peer.ip,
                request.method(),
                plain(request.uri().path())
            )
        };
        (self.file.is_some() || self.has_metrics).then(|| {
            (
                Instant::now(),
                self.file.as_ref().map(line).unwrap_or_default(),
            )
        })
    }

    pub(super) fn end(&self, entry: Entry, status: StatusCode) {
        let Some((took, start)) = entry.map(|(arrived, start)| (arrived.elapsed(), start)) else {
            return;
        };
        if let Some(file) = &self.file {
            // A full disk must not stop the site.
            let _ = file.lock().write_all(
                format!("{start} {} {}ms\n", status.as_u16(), took.as_millis()).as_bytes(),
            );
        }
        metrics::counter!("handstamp_proxy_requests_total", "status" => status.as_u16().to_string()).increment(1);
        metrics::histogram!("handstamp_proxy_reply_seconds").record(took);
    }
}
