//! HTTP by hand, for both sides of the proxy.

use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};

use crate::support::secs;

pub(super) struct Wire(pub(super) BufReader<TcpStream>);

/// A request or a reply.
#[derive(Debug, Clone, Default, PartialEq)]
pub(super) struct Message {
    pub(super) line: String,
    pub(super) headers: Vec<(String, Vec<u8>)>,
    pub(super) body: Vec<u8>,
}

impl Message {
    pub(super) fn header(&self, name: &str) -> Option<&str> {
        let found = self
            .headers
            .iter()
            .find(|(own, _)| own.eq_ignore_ascii_case(name));
        found.map(|(_, value)| str::from_utf8(value).unwrap())
    }

    pub(super) fn status(&self) -> u16 {
        self.line.get(9..12).map_or(0, |code| code.parse().unwrap())
    }
}

impl Wire {
    pub(super) async fn to(port: u16) -> Self {
        let stream = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    /// The other side may have closed, which the next read shows.
    pub(super) async fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        let _ = self.0.write_all(bytes.as_ref()).await;
        self
    }

    async fn line(&mut self) -> Vec<u8> {
        let mut line = Vec::new();
        let _ = tokio::time::timeout(secs(60), self.0.read_until(b'\n', &mut line))
            .await
            .expect("it hangs");
        line.trim_ascii_end().into()
    }

    /// A message without its body. Its line is empty if the connection has closed.
    pub(super) async fn head(&mut self) -> Message {
        let mut message = Message {
            line: String::from_utf8(self.line().await).unwrap(),
            ..Message::default()
        };
        while let line @ [_, ..] = &self.line().await[..] {
            let (name, value) = line.split_at(line.iter().position(|&byte| byte == b':').unwrap());
            message.headers.push((
                String::from_utf8(name.into()).unwrap(),
                value[1..].trim_ascii().into(),
            ));
        }
        message
    }

    pub(super) async fn exactly(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        tokio::time::timeout(secs(60), self.0.read_exact(&mut bytes))
            .await
            .expect("it hangs")
            .unwrap();
        bytes
    }

    /// The next chunk, which is empty at the end.
    pub(super) async fn chunk(&mut self) -> Vec<u8> {
        let length =
            usize::from_str_radix(str::from_utf8(&self.line().await).unwrap(), 16).unwrap();
        let chunk = self.exactly(length).await;
        self.line().await;
        chunk
    }

    pub(super) async fn body(&mut self, mut message: Message) -> Message {
        if message.header("transfer-encoding").is_none() {
            message.body = self
                .exactly(
                    message
                        .header("content-length")
                        .map_or(0, |it| it.parse().unwrap()),
                )
                .await;
        }
        while message.header("transfer-encoding").is_some()
            && let chunk @ [_, ..] = &self.chunk().await[..]
        {
            message.body.extend(chunk);
        }
        message
    }

    pub(super) async fn message(&mut self) -> Message {
        let head = self.head().await;
        self.body(head).await
    }

    /// Whether it closes within this many seconds, whatever comes before.
    pub(super) async fn closes_within(&mut self, seconds: u64) -> bool {
        tokio::time::timeout(
            secs(seconds),
            tokio::io::copy(&mut self.0, &mut tokio::io::sink()),
        )
        .await
        .is_ok()
    }
}

/// Serves each connection with this, and returns the port.
pub(super) async fn by_hand<F: Future<Output = ()> + Send + 'static>(
    serve: impl Fn(Wire) -> F + Send + 'static,
) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            stream.set_nodelay(true).unwrap();
            tokio::spawn(serve(Wire(BufReader::new(stream))));
        }
    });
    port
}
