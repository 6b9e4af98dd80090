//! Removes the token field that the rewriter added from a request's body, so that the app gets only its own fields.

use memchr::memmem;

use super::{form::Layout, token};

/// The longest that a field of the rewriter's can be, including its multipart headers.
const MAX_FIELD: usize = 1024;
/// How many removed tokens are remembered. A script can merge several forms, each with its own field.
const MAX_NOTED: usize = 8;

/// How far a body is read before its handler runs, to learn the length that it will have.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reach {
    limit: usize,
    passes_files: bool,
}

impl Reach {
    /// Reading past a file delays an upload, and the rewriter's field is normally the first in its form. So files
    /// are read past only if the request probably has that field: it has a cookie or `Origin`, and no
    /// `Sec-Fetch-Site`.
    pub fn new(limit: usize, has_header: impl Fn(&'static str) -> bool) -> Self {
        Self {
            limit,
            passes_files: !has_header("sec-fetch-site")
                && (has_header("origin") || has_header("cookie")),
        }
    }
}

/// Passes a form on without the fields that [`token::is_rewriters`] knows. It holds back one short
/// field at most, and its work is linear however the body is split.
pub struct TokenFilter {
    layout: Layout,
    /// If set, only fields of this name are removed.
    name: Option<String>,
    finder: memmem::Finder<'static>,
    /// The unfinished field from its separator on, or the last bytes of a long one.
    held: Vec<u8>,
    is_long: bool,
    /// Up to where `held` is known to hold no further separator.
    searched: usize,
    /// The first field has no separator before it, so one is made up. This many of its bytes are still to be
    /// dropped from the output.
    made_up: usize,
    read: usize,
    removed: usize,
    has_met_file: bool,
    taken: Vec<(String, String)>,
}

impl TokenFilter {
    /// `None` if the body is not a well-formed form.
    pub fn new(content_type: &[u8]) -> Option<Self> {
        let layout = Layout::of(content_type)?;
        let lead: &[u8] = if layout.is_multipart { b"\r\n" } else { b"&" };
        Some(Self {
            finder: memmem::Finder::new(&layout.separator).into_owned(),
            layout,
            name: None,
            held: lead.to_vec(),
            is_long: false,
            searched: 1,
            made_up: lead.len(),
            read: 0,
            removed: 0,
            has_met_file: false,
            taken: Vec::new(),
        })
    }

    /// Removes only fields of this name, since an inner session layer may need the others.
    #[must_use]
    pub fn only(mut self, name: &str) -> Self {
        self.name = Some(name.into());
        self
    }

    /// Takes the next bytes, and appends to `out` what can be passed on.
    pub fn push(&mut self, chunk: &[u8], out: &mut Vec<u8>) {
        self.read = self.read.saturating_add(chunk.len());
        let mut held = std::mem::take(&mut self.held);
        held.extend_from_slice(chunk);
        let mut start = 0;
        while let Some(at) = held
            .get(self.searched..)
            .and_then(|rest| self.finder.find(rest))
        {
            let end = self.searched + at;
            self.pass_on(&held[start..end], out);
            start = end;
            self.searched = end + 1;
        }
        let unsure = held.len().saturating_sub(self.layout.separator.len() - 1);
        self.note_file(&held[start..]);
        self.is_long |= unsure.saturating_sub(start) > MAX_FIELD;
        if self.is_long && unsure > start {
            self.pass(&held[start..unsure], out);
            start = unsure;
        }
        self.searched = self.searched.max(unsure) - start;
        held.drain(..start);
        self.held = held;
    }

    /// Notes that the body has ended, which ends its last urlencoded field.
    pub fn end(&mut self, out: &mut Vec<u8>) {
        self.is_long |= self.layout.is_multipart;
        let held = std::mem::take(&mut self.held);
        self.pass_on(&held, out);
    }

    /// Appends what is held back, for a caller that passes the rest of the body on itself.
    pub fn give_up(&mut self, out: &mut Vec<u8>) {
        self.is_long = true;
        self.end(out);
    }

    /// Whether reading on is likely to change the body's length.
    pub fn wants_more(&self, reach: Reach) -> bool {
        let is_past = !self.taken.is_empty() || (self.has_met_file && !reach.passes_files);
        self.read <= reach.limit && !(self.layout.is_multipart && is_past)
    }

    /// Subtracts the bytes that have been removed so far from the body's original length.
    pub fn shorten(&self, length: u64) -> u64 {
        length.saturating_sub(self.removed as u64)
    }

    /// The first token that was taken from a field of this name.
    pub fn taken(&self, name: &str) -> Option<&str> {
        let (_, token) = self.taken.iter().find(|(own, _)| own == name)?;
        Some(token)
    }

    fn pass_on(&mut self, piece: &[u8], out: &mut Vec<u8>) {
        self.note_file(piece);
        let is_short = !std::mem::take(&mut self.is_long) && piece.len() <= MAX_FIELD;
        let field = (piece.strip_prefix(&self.layout.separator[..]))
            .filter(|field| is_short && field.len() > token::TEXT_LEN)
            .and_then(|field| self.layout.field(field))
            .filter(|(name, _)| self.name.as_ref().is_none_or(|only| only == name))
            .filter(|(name, value)| token::is_rewriters(name, value));
        let Some((name, value)) = field else {
            return self.pass(piece, out);
        };
        self.removed += piece.len();
        if self.taken.len() < MAX_NOTED {
            self.taken.push((name.into(), value.into()));
        }
    }

    fn note_file(&mut self, piece: &[u8]) {
        if self.layout.is_multipart && !self.has_met_file && !self.is_long {
            let start = &piece[..piece.len().min(MAX_FIELD)];
            self.has_met_file = memmem::find(start, b"filename=").is_some();
        }
    }

    fn pass(&mut self, bytes: &[u8], out: &mut Vec<u8>) {
        let skipped = self.made_up.min(bytes.len());
        self.made_up -= skipped;
        out.extend_from_slice(&bytes[skipped..]);
    }
}
