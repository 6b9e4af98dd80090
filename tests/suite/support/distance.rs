//! A store that is far away.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::mpsc,
    time::{Instant, sleep_until},
};

/// A proxy that delays all that passes, on a thread of its own.
pub(crate) struct Distance {
    pub(crate) url: String,
    fetched: Arc<AtomicU64>,
}

async fn forward(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    delay: Duration,
    count: Arc<AtomicU64>,
) {
    let (sender, mut chunks) = mpsc::unbounded_channel::<(Instant, Vec<u8>)>();
    tokio::spawn(async move {
        while let Some((due, chunk)) = chunks.recv().await {
            sleep_until(due).await;
            let _ = to.write_all(&chunk).await;
        }
    });
    let mut buffer = vec![0; 1 << 16];
    while let Ok(length @ 1..) = from.read(&mut buffer).await {
        count.fetch_add(length as u64, SeqCst);
        let _ = sender.send((Instant::now() + delay, buffer[..length].to_vec()));
    }
}

impl Distance {
    /// Puts the server of this URL a round trip of this many milliseconds away.
    pub(crate) fn to(url: &str, round_trip: u64) -> Self {
        let start = url.find("127.0.0.1:").unwrap();
        let address = url[start..].split(['/', '?']).next().unwrap().to_owned();
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let url = url.replace(&address, &listener.local_addr().unwrap().to_string());
        let fetched = Arc::<AtomicU64>::default();
        let (count, delay) = (fetched.clone(), Duration::from_millis(round_trip) / 2);
        let serve = async move {
            let listener = TcpListener::from_std(listener).unwrap();
            while let Ok((near, _)) = listener.accept().await {
                let Ok(far) = TcpStream::connect(&address).await else {
                    break;
                };
                let [near, far] = [near, far].map(|it| (it.set_nodelay(true), it.into_split()).1);
                tokio::spawn(forward(near.0, far.1, delay, Arc::default()));
                tokio::spawn(forward(far.0, near.1, delay, count.clone()));
            }
        };
        std::thread::spawn(|| super::runtime().block_on(serve));
        Self { url, fetched }
    }

    /// The bytes that the server has sent since the last call.
    pub(crate) fn fetched(&self) -> u64 {
        self.fetched.swap(0, SeqCst)
    }
}
