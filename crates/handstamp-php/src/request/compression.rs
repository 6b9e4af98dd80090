//! A page that PHP has compressed, as by `ob_gzhandler`. It is unpacked for the rewriter, and packed again.

use std::io::{self, Write};

use flate2::{Compression, write};
use http::HeaderValue;

trait Pipe: Write {
    fn take(&mut self) -> Vec<u8>;
    fn end(&mut self) -> io::Result<()>;
}

macro_rules! pipes {
    ($($kind:ident),*) => {$(
        impl Pipe for write::$kind<Vec<u8>> {
            fn take(&mut self) -> Vec<u8> {
                std::mem::take(self.get_mut())
            }

            fn end(&mut self) -> io::Result<()> {
                self.try_finish()
            }
        }
    )*};
}
pipes!(MultiGzDecoder, GzEncoder, ZlibDecoder, ZlibEncoder);

pub(super) struct Codec {
    decoder: Box<dyn Pipe>,
    encoder: Box<dyn Pipe>,
}

fn pass(pipe: &mut dyn Pipe, bytes: &[u8]) -> io::Result<Vec<u8>> {
    if !bytes.is_empty() {
        pipe.write_all(bytes)?;
        pipe.flush()?;
    }
    Ok(pipe.take())
}

impl Codec {
    /// The one for this `Content-Encoding`, if PHP's zlib can have made that.
    pub(super) fn of(coding: &HeaderValue) -> Option<Self> {
        let level = Compression::default();
        Some(match &coding.as_bytes().to_ascii_lowercase()[..] {
            b"gzip" | b"x-gzip" => Self {
                decoder: Box::new(write::MultiGzDecoder::new(Vec::new())),
                encoder: Box::new(write::GzEncoder::new(Vec::new(), level)),
            },
            b"deflate" => Self {
                decoder: Box::new(write::ZlibDecoder::new(Vec::new())),
                encoder: Box::new(write::ZlibEncoder::new(Vec::new(), level)),
            },
            _ => return None,
        })
    }

    /// `None` if the bytes are not what the header says.
    pub(super) fn unpack(&mut self, bytes: &[u8]) -> Option<Vec<u8>> {
        pass(&mut *self.decoder, bytes).ok()
    }

    pub(super) fn pack(&mut self, bytes: &[u8], is_last: bool) -> Vec<u8> {
        // Writing into memory cannot fail.
        let mut packed = pass(&mut *self.encoder, bytes).unwrap_or_default();
        if is_last && self.encoder.end().is_ok() {
            packed.extend(self.encoder.take());
        }
        packed
    }
}
