//! How the fields of a form lie in a request's body.

use std::borrow::Cow;

use memchr::memmem;

/// RFC 2046 allows no longer boundary. The limit also bounds the bytes that are searched again for each chunk.
const MAX_BOUNDARY: usize = 70;

/// A field's name and value.
pub(super) type Field<'a> = (Cow<'a, str>, Cow<'a, str>);

/// A urlencoded or multipart body.
pub(super) struct Layout {
    /// `&`, or a line break and the multipart boundary.
    pub(super) separator: Vec<u8>,
    pub(super) is_multipart: bool,
}

impl Layout {
    /// Returns `None` unless this is a valid `Content-Type` of a form.
    pub(super) fn of(content_type: &[u8]) -> Option<Self> {
        // Most bodies are not forms, and this test is cheaper than parsing the type.
        let starts = |start: &[u8]| {
            (content_type.get(..start.len())).is_some_and(|own| own.eq_ignore_ascii_case(start))
        };
        if !starts(b"application/x-www") && !starts(b"multipart/") {
            return None;
        }
        let media: mime::Mime = str::from_utf8(content_type).ok()?.parse().ok()?;
        match media.essence_str() {
            "application/x-www-form-urlencoded" => Some(Self {
                separator: b"&".to_vec(),
                is_multipart: false,
            }),
            "multipart/form-data" => {
                let boundary = media.get_param(mime::BOUNDARY)?.as_str();
                (boundary.len() <= MAX_BOUNDARY).then(|| Self {
                    separator: format!("\r\n--{boundary}").into_bytes(),
                    is_multipart: true,
                })
            }
            _ => None,
        }
    }

    /// Reads the field between two separators. It returns `None` for a file.
    pub(super) fn field<'a>(&self, bytes: &'a [u8]) -> Option<Field<'a>> {
        if self.is_multipart {
            part(bytes)
        } else {
            form_urlencoded::parse(bytes).next()
        }
    }
}

fn part(part: &[u8]) -> Option<Field<'_>> {
    let split = memmem::find(part, b"\r\n\r\n")?;
    let disposition = str::from_utf8(&part[..split])
        .ok()?
        .lines()
        .find_map(|line| {
            let (header, value) = line.split_once(':')?;
            header
                .eq_ignore_ascii_case("content-disposition")
                .then_some(value)
        })?;
    let mut name = None;
    let mut quoted = false;
    let parameters = disposition.split(|c| {
        quoted ^= c == '"';
        c == ';' && !quoted
    });
    for (key, value) in parameters.filter_map(|parameter| parameter.split_once('=')) {
        match key.trim().to_ascii_lowercase().as_str() {
            "name" => name = name.or(Some(value.trim().trim_matches('"'))),
            "filename" | "filename*" => return None,
            _ => {}
        }
    }
    Some((name?.into(), String::from_utf8_lossy(&part[split + 4..])))
}
