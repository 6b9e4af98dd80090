//! PHP's advice on session settings, as checks.

use super::{Finding, ini::leading_number, scopes::Scope};

const DEFAULT_TAGS: &str = "a=href,area=href,frame=src,form=";
/// Where Debian's and Ubuntu's builds keep sessions by default.
pub(super) const DEBIAN_FOLDER: &str = "/var/lib/php/sessions";
/// The fewest random bits that an ID should have.
const ID_BITS: i64 = 128;
const LONGEST_IDLE: i64 = 1800;

struct Review<'a> {
    scope: &'a Scope,
    version: (u8, u8),
    is_debian: bool,
    findings: Vec<Finding>,
}

impl Review<'_> {
    fn text(&self, name: &str) -> &str {
        let hardened = self.version >= (8, 6);
        let default = match name {
            "use_strict_mode" | "cookie_httponly" if hardened => "1",
            "cookie_samesite" if hardened => "Lax",
            "use_cookies" | "use_only_cookies" => "1",
            "use_strict_mode" | "cookie_httponly" | "cookie_secure" | "use_trans_sid"
            | "cookie_lifetime" => "0",
            "hash_function" if self.version < (7, 1) => "0",
            "gc_maxlifetime" => "1440",
            "trans_sid_tags" => DEFAULT_TAGS,
            "cache_limiter" => "nocache",
            "sid_length" => "32",
            "sid_bits_per_character" => "4",
            "save_handler" => "files",
            "save_path" if self.is_debian => DEBIAN_FOLDER,
            _ => "",
        };
        self.scope
            .settings
            .get(name)
            .map_or(default, |source| &source.value)
    }

    fn is_on(&self, name: &str) -> bool {
        let text = self.text(name);
        ["on", "yes", "true"]
            .iter()
            .any(|word| text.eq_ignore_ascii_case(word))
            || leading_number(text) != 0
    }

    /// A number that may be hexadecimal or octal, and may end in K, M or G.
    fn quantity(&self, name: &str) -> i64 {
        let text = self.text(name).trim().to_ascii_lowercase();
        let (radix, digits) = match text.as_bytes() {
            [b'0', b'x', ..] => (16, &text[2..]),
            [b'0', b'o', ..] => (8, &text[2..]),
            [b'0', b'b', ..] => (2, &text[2..]),
            [b'0', ..] => (8, &text[..]),
            _ => (10, &text[..]),
        };
        let digits = digits
            .split(|c: char| !c.is_digit(radix))
            .next()
            .unwrap_or_default();
        let number = if radix == 10 {
            leading_number(&text)
        } else {
            i64::from_str_radix(digits, radix).unwrap_or(0)
        };
        let unit = "kmg".chars().position(|unit| text.ends_with(unit));
        number.saturating_mul(unit.map_or(1, |unit| 1 << (10 * (unit + 1))))
    }

    /// PHP keeps its default in place of a value outside the range.
    fn within(&self, name: &str, range: std::ops::RangeInclusive<i64>, default: i64) -> i64 {
        self.text(name)
            .parse()
            .ok()
            .filter(|number| range.contains(number))
            .unwrap_or(default)
    }

    fn report(&mut self, name: &str, value: &str, risk: &str) {
        let source = self.scope.settings.get(name);
        let setting = format!("session.{name}");
        let syntax = source.map_or(self.scope.syntax, |source| source.syntax);
        self.findings.push(Finding {
            file: source
                .map_or(&self.scope.file, |source| &source.file)
                .clone(),
            line: source.map(|source| source.line),
            scope: source
                .map_or(&self.scope.name, |source| &source.scope)
                .clone(),
            value: Some(self.text(name).into()),
            risk: risk.into(),
            fix: syntax.line(&setting, value),
            setting,
        });
    }

    fn cookies(&mut self) {
        if self.quantity("cookie_lifetime") > 0 {
            self.report(
                "cookie_lifetime",
                "0",
                "The ID outlives the browser, so its next user may get the session.",
            );
        }
        for (name, risk) in [
            (
                "use_cookies",
                "The ID must travel in URLs, which logs, histories and shared links keep.",
            ),
            (
                "use_only_cookies",
                "An ID in a link is accepted, so anyone can hand a victim a session.",
            ),
            (
                "use_strict_mode",
                "An ID that PHP never issued is accepted, so an attacker can choose the victim's.",
            ),
            (
                "cookie_httponly",
                "Scripts can read the ID, so one injected script steals the session.",
            ),
            (
                "cookie_secure",
                "The ID is sent over plain HTTP too, where anyone on the way can read it.",
            ),
        ] {
            if !self.is_on(name) {
                self.report(name, "On", risk);
            }
        }
        let same_site = self.text("cookie_samesite").trim().to_ascii_lowercase();
        if self.version >= (7, 3) && !matches!(same_site.as_str(), "lax" | "strict") {
            self.report(
                "cookie_samesite",
                "Lax",
                "Browsers may send the ID with requests that other sites forge.",
            );
        }
    }

    fn urls(&mut self) {
        if !self.is_on("use_trans_sid") {
            return;
        }
        self.report(
            "use_trans_sid",
            "Off",
            "The ID is written into links, from where it leaks and is shared.",
        );
        let usual = |tag: &str| {
            DEFAULT_TAGS
                .split(',')
                .any(|usual| usual.eq_ignore_ascii_case(tag.trim()))
        };
        if !self
            .text("trans_sid_tags")
            .split(',')
            .all(|tag| tag.is_empty() || usual(tag))
        {
            self.report(
                "trans_sid_tags",
                &format!("\"{DEFAULT_TAGS}\""),
                "The ID goes into more tags than navigation needs.",
            );
        }
        if !self.text("trans_sid_hosts").is_empty() {
            self.report(
                "trans_sid_hosts",
                "\"\"",
                "The ID is sent to every host on this list; each must be yours.",
            );
        }
        if self.text("referer_check").is_empty() {
            self.report(
                "referer_check",
                "\"https://your-site.example/\"",
                "An ID in a link on any other site is accepted.",
            );
        }
    }

    fn ids(&mut self) {
        let length = self.within("sid_length", 22..=256, 32);
        let bits = self.within("sid_bits_per_character", 4..=6, 4);
        if self.version >= (7, 1) && length * bits < ID_BITS {
            let risk = format!(
                "An ID holds {} bits; under {ID_BITS} it is easier to guess.",
                length * bits
            );
            // From 8.4, any value but the default is deprecated.
            let is_fixed = self.version >= (8, 4);
            self.report("sid_length", if is_fixed { "32" } else { "48" }, &risk);
            if !is_fixed {
                self.report("sid_bits_per_character", "6", &risk);
            }
        }
        if matches!(
            self.text("hash_function").to_ascii_lowercase().as_str(),
            "0" | "1" | "md4" | "md5" | "sha1"
        ) {
            let risk = "Before PHP 7.1, IDs are made with this weak hash. Later versions ignore the setting.";
            self.report("hash_function", "sha256", risk);
        }
    }

    fn storage(&mut self) {
        if self.quantity("gc_maxlifetime") > LONGEST_IDLE {
            self.report(
                "gc_maxlifetime",
                "1440",
                "An abandoned session stays usable for more than 30 minutes.",
            );
        }
        if !self.text("cache_limiter").eq_ignore_ascii_case("nocache") {
            self.report(
                "cache_limiter",
                "nocache",
                "Private pages may be kept by a shared browser or a proxy.",
            );
        }
        if !self.text("save_handler").eq_ignore_ascii_case("files") {
            return;
        }
        // It is PATH, DEPTH;PATH or DEPTH;MODE;PATH.
        let parts: Vec<_> = self.text("save_path").splitn(3, ';').collect();
        let risk = match parts[..] {
            [_, mode, _] if u32::from_str_radix(mode, 8).is_ok_and(|mode| mode & 0o066 != 0) => {
                "Session files get a mode that lets other users read or change them."
            }
            [.., ""] => {
                "Unless your build has another default, sessions go to the temporary folder, where any user can list their IDs."
            }
            [.., folder] if is_shared(folder) => {
                "Other users can list this folder, and each file's name is a session's ID."
            }
            _ => return,
        };
        self.report("save_path", &format!("\"{DEBIAN_FOLDER}\""), risk);
    }
}

fn is_shared(folder: &str) -> bool {
    #[cfg(unix)]
    if let Ok(metadata) = std::fs::metadata(folder) {
        return std::os::unix::fs::MetadataExt::mode(&metadata) & 0o004 != 0;
    }
    matches!(
        folder.trim_end_matches('/'),
        "/tmp" | "/var/tmp" | "/dev/shm"
    )
}

pub(super) fn review(scope: &Scope, version: (u8, u8), is_debian: bool) -> Vec<Finding> {
    let mut review = Review {
        scope,
        version,
        is_debian,
        findings: Vec::new(),
    };
    review.cookies();
    review.urls();
    review.ids();
    review.storage();
    review.findings
}
