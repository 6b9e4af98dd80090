//! Shortens a `User-Agent` for storage. The phrases that every browser repeats would otherwise fill half of a
//! record's head.

const MAX_LEN: usize = 256;
/// The control character that stands for the first phrase. The others follow it; no header value can contain them.
const FIRST: u8 = 0x10;
/// Part of the stored format: never change or reorder them.
const PHRASES: [&str; 12] = [
    "Mozilla/5.0 (",
    "Windows NT 10.0; Win64; x64",
    "Macintosh; Intel Mac OS X 10",
    "X11; Linux x86_64",
    "Linux; Android ",
    "iPhone; CPU iPhone OS ",
    ") AppleWebKit/537.36 (KHTML, like Gecko) Chrome/",
    ") AppleWebKit/605.1.15 (KHTML, like Gecko) ",
    " like Mac OS X",
    " Safari/537.36",
    ") Gecko/20100101 Firefox/",
    ".0.0.0",
];

/// Cuts a header's value to `MAX_LEN` bytes, and replaces each well-known phrase with one character.
pub fn pack(header: &[u8]) -> String {
    let mut text = String::from_utf8_lossy(&header[..header.len().min(MAX_LEN)]).into_owned();
    for (code, phrase) in (FIRST..).zip(PHRASES) {
        if let Some(at) = text.find(phrase) {
            text.replace_range(
                at..at + phrase.len(),
                char::from(code).encode_utf8(&mut [0]),
            );
        }
    }
    text
}

/// Expands the characters that [`pack`] put in back into their phrases.
pub fn unpack(packed: &str) -> String {
    let mut text = String::new();
    for c in packed.chars() {
        match PHRASES.get((c as usize).wrapping_sub(FIRST.into())) {
            Some(phrase) => text.push_str(phrase),
            None => text.push(c),
        }
    }
    text
}
