//! Finding the user in the output of PHP's `serialize()`, as Symfony and Joomla keep it in `$_SESSION`.
//! PHP's own reader would load classes and raise warnings in the app.

const MAX_DEPTH: usize = 64;

enum Value<'a> {
    /// A text, or a whole number's digits.
    Name(&'a [u8]),
    /// An array or an object.
    Members(Vec<(&'a [u8], Value<'a>)>),
    Other,
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn until(&mut self, end: u8) -> Option<&'a [u8]> {
        let (before, after) = self.0.split_at(memchr::memchr(end, self.0)?);
        self.0 = &after[1..];
        Some(before)
    }

    fn count(&mut self) -> Option<usize> {
        str::from_utf8(self.until(b':')?).ok()?.parse().ok()
    }

    /// `LENGTH:`, then that many bytes between `open` and `close`.
    fn counted(&mut self, open: &[u8], close: &[u8]) -> Option<&'a [u8]> {
        let length = self.count()?;
        let (bytes, after) = self.0.strip_prefix(open)?.split_at_checked(length)?;
        self.0 = after.strip_prefix(close)?;
        Some(bytes)
    }

    fn members(&mut self, depth: usize) -> Option<Value<'a>> {
        let count = self.count()?;
        self.0 = self.0.strip_prefix(b"{")?;
        let mut members = Vec::new();
        for _ in 0..count {
            // A protected or private property's name follows a prefix that ends in NUL.
            let key = match self.value(depth + 1)? {
                Value::Name(key) => key.rsplit(|&byte| byte == 0).next()?,
                _ => return None,
            };
            members.push((key, self.value(depth + 1)?));
        }
        self.0 = self.0.strip_prefix(b"}")?;
        Some(Value::Members(members))
    }

    fn value(&mut self, depth: usize) -> Option<Value<'a>> {
        let (kind, rest) = self.0.split_first_chunk().filter(|_| depth < MAX_DEPTH)?;
        self.0 = rest;
        match kind {
            b"N;" => Some(Value::Other),
            b"i:" => self.until(b';').map(Value::Name),
            b"s:" => self.counted(b"\"", b"\";").map(Value::Name),
            b"b:" | b"d:" | b"r:" | b"R:" => self.until(b';').map(|_| Value::Other),
            b"E:" => self.counted(b"\"", b"\";").map(|_| Value::Other),
            b"a:" => self.members(depth),
            b"O:" => self
                .counted(b"\"", b"\":")
                .and_then(|_| self.members(depth)),
            b"C:" => {
                self.counted(b"\"", b"\":")?;
                let own = self.counted(b"{", b"}")?;
                Some(Reader(own).value(depth + 1).unwrap_or(Value::Other))
            }
            _ => None,
        }
    }
}

fn follow<'a>(value: &Value<'a>, path: &[&[u8]]) -> Option<&'a [u8]> {
    match (value, path) {
        (Value::Name(name), []) => Some(*name).filter(|name| !matches!(*name, b"" | b"0")),
        (Value::Members(members), [b"**", rest @ ..]) => follow(value, rest)
            .or_else(|| members.iter().find_map(|(_, member)| follow(member, path))),
        (Value::Members(members), [step, rest @ ..]) => members
            .iter()
            .filter(|(key, _)| *step == b"*" || key == step)
            .find_map(|(_, member)| follow(member, rest)),
        _ => None,
    }
}

/// The first text or whole number at a path such as `2.*.id`, unless it is empty or zero. `*` is any
/// key, and `**` is any number of keys.
pub fn find<'a>(serialized: &'a [u8], path: &[u8]) -> Option<&'a [u8]> {
    let path: Vec<_> = path.split(|&byte| byte == b'.').collect();
    follow(&Reader(serialized).value(0)?, &path)
}
