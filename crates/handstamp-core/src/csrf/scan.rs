//! Finding a field near the start of a request's body, as it arrives.

use memchr::memmem;

use super::form::Layout;

/// Looks for form fields in the first bytes of a urlencoded or multipart body.
///
/// It keeps what it is given, so that the caller can hand the body on untouched, and looks at each
/// byte a bounded number of times however the body is split.
pub struct BodyScanner {
    layout: Layout,
    limit: usize,
    bytes: Vec<u8>,
    /// Where the unfinished field starts, and up to where it is known to hold no separator.
    field: usize,
    searched: usize,
    wanted: Vec<(String, Option<String>)>,
    /// Every field's value, if those are wanted too.
    all: Option<Vec<String>>,
}

/// How much of a body is read for all of its values.
const ALL_LIMIT: usize = 64 << 10;

impl BodyScanner {
    /// A scanner for the fields `names`, or `None` if the body is not a well-formed form.
    pub fn new(content_type: &[u8], names: &[&str], limit: usize) -> Option<Self> {
        let layout = Layout::of(content_type)?;
        let wanted = names.iter().map(|&name| (name.to_owned(), None)).collect();
        Some(Self {
            layout,
            limit,
            bytes: Vec::new(),
            field: 0,
            searched: 0,
            wanted,
            all: None,
        })
    }

    /// Makes it keep the values of all fields near the start.
    pub fn keep_all(&mut self) {
        self.all = Some(Vec::new());
    }

    /// Those values.
    pub fn all(&self) -> &[String] {
        self.all.as_deref().unwrap_or_default()
    }

    /// Takes the next bytes.
    pub fn push(&mut self, chunk: &[u8]) {
        self.bytes.extend_from_slice(chunk);
        let end = self.bytes.len().min(self.limit);
        while let Some(at) = memmem::find(&self.bytes[self.searched..end], &self.layout.separator) {
            self.read_field(self.searched + at);
            self.field = self.searched + at + self.layout.separator.len();
            self.searched = self.field;
        }
        self.searched = self
            .field
            .max(end.saturating_sub(self.layout.separator.len() - 1));
    }

    /// Notes that the body has ended, which ends its last urlencoded field.
    pub fn end(&mut self) {
        if !self.layout.is_multipart && self.bytes.len() <= self.limit {
            self.read_field(self.bytes.len());
        }
    }

    /// Whether more bytes could change what is found.
    pub fn wants_more(&self) -> bool {
        let wants_all = self.all.is_some() && self.bytes.len() <= ALL_LIMIT;
        self.bytes.len() <= self.limit
            && (wants_all || self.wanted.iter().any(|(_, value)| value.is_none()))
    }

    /// The first value of a wanted field.
    pub fn value(&self, name: &str) -> Option<&str> {
        self.wanted
            .iter()
            .find(|(wanted, _)| wanted == name)?
            .1
            .as_deref()
    }

    /// All the bytes that were pushed.
    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }

    fn read_field(&mut self, end: usize) {
        let field = &self.bytes[self.field..end];
        let Some((name, value)) = self.layout.field(field) else {
            return;
        };
        if let Some(all) = self.all.as_mut().filter(|_| end <= ALL_LIMIT) {
            all.push(value.to_string());
        }
        if let Some((_, slot @ None)) = self.wanted.iter_mut().find(|(wanted, _)| *wanted == name) {
            *slot = Some(value.into_owned());
        }
    }
}
