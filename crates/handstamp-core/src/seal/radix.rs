//! Writing digits in another radix, so that a seal is hardly longer than its value.

/// Blocks of `digits` digits in `radix` go into blocks of `bytes` bytes, or the other way round.
pub(super) struct Alphabet {
    symbols: &'static [u8],
    /// Each byte's digit.
    values: [u8; 256],
    digits: usize,
    bytes: usize,
}

const NONE: u8 = u8::MAX;

macro_rules! alphanumeric_and {
    ($more:literal) => {
        concat!(
            "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz",
            $more
        )
        .as_bytes()
    };
}

/// What values are packed by. Their order and their symbols are part of the format.
pub(super) static PACKINGS: [Alphabet; 3] = [
    Alphabet::new(alphanumeric_and!("-_"), 8, 6),
    Alphabet::new(alphanumeric_and!("-_+/=%.:|~!*"), 9, 7),
    Alphabet::new(
        alphanumeric_and!(" !\"#$%&'()*+,-./:;<=>?@[\\]^_`{|}~"),
        6,
        5,
    ),
];

/// For short seals. An app that is sent one after the proxy has gone takes it for an unknown ID, not for a malformed one.
pub(super) static PLAIN: Alphabet = Alphabet::new(alphanumeric_and!(""), 7, 5);

/// For long seals. Each symbol is fit for a cookie, and none is special in HTML or in a URL's escapes.
pub(super) static DENSE: Alphabet =
    Alphabet::new(alphanumeric_and!("!#$()*+-./:=?@[]^_`{|}~"), 5, 4);

/// How many digits in one radix hold any number of `count` digits in another.
fn needed(count: usize, from: u64, to: u64) -> usize {
    (from.pow(count as u32) - 1)
        .checked_ilog(to)
        .map_or(0, |log| log as usize + 1)
}

/// `None` if a block's number does not fit into the digits that it gets. Inlined, a division by 256 is a shift.
#[inline(always)]
fn regroup(input: &[u8], from: (u64, usize), to: (u64, usize), length: usize) -> Option<Vec<u8>> {
    let mut output = vec![0; length];
    if input.len().div_ceil(from.1) != length.div_ceil(to.1) {
        return None;
    }
    for (block, target) in input.chunks(from.1).zip(output.chunks_mut(to.1)) {
        let mut number =
            (block.iter()).fold(0, |number, &digit| number * from.0 + u64::from(digit));
        for digit in target.iter_mut().rev() {
            (*digit, number) = ((number % to.0) as u8, number / to.0);
        }
        if number != 0 {
            return None;
        }
    }
    Some(output)
}

impl Alphabet {
    const fn new(symbols: &'static [u8], digits: usize, bytes: usize) -> Self {
        let (mut values, mut index) = ([NONE; 256], 0);
        while index < symbols.len() {
            values[symbols[index] as usize] = index as u8;
            index += 1;
        }
        Self {
            symbols,
            values,
            digits,
            bytes,
        }
    }

    fn radix(&self) -> u64 {
        self.symbols.len() as u64
    }

    /// The symbol for any number.
    pub(super) fn symbol(&self, number: usize) -> u8 {
        self.symbols[number % self.symbols.len()]
    }

    fn text_to_bytes(&self, text: &[u8], length: usize) -> Option<Vec<u8>> {
        let digits: Vec<_> = text
            .iter()
            .map(|&symbol| self.values[usize::from(symbol)])
            .collect();
        if digits.contains(&NONE) {
            return None;
        }
        regroup(
            &digits,
            (self.radix(), self.digits),
            (256, self.bytes),
            length,
        )
    }

    fn bytes_to_text(&self, bytes: &[u8], length: usize) -> Option<Vec<u8>> {
        let mut text = regroup(
            bytes,
            (256, self.bytes),
            (self.radix(), self.digits),
            length,
        )?;
        text.iter_mut()
            .for_each(|digit| *digit = self.symbols[usize::from(*digit)]);
        Some(text)
    }

    /// A text in fewer bytes, if it has only these symbols.
    pub(super) fn pack(&self, text: &[u8]) -> Option<Vec<u8>> {
        let rest = needed(text.len() % self.digits, self.radix(), 256);
        self.text_to_bytes(text, text.len() / self.digits * self.bytes + rest)
    }

    /// The text of this length that was packed.
    pub(super) fn unpack(&self, bytes: &[u8], length: usize) -> Option<Vec<u8>> {
        self.bytes_to_text(
            bytes,
            Some(length).filter(|&length| length <= bytes.len() * 2)?,
        )
    }

    /// Any bytes as a text.
    pub(super) fn encode(&self, bytes: &[u8]) -> Vec<u8> {
        let rest = needed(bytes.len() % self.bytes, 256, self.radix());
        (self.bytes_to_text(bytes, bytes.len() / self.bytes * self.digits + rest))
            .unwrap_or_default()
    }

    /// The bytes that were encoded.
    pub(super) fn decode(&self, text: &[u8]) -> Option<Vec<u8>> {
        let rest = (0..self.bytes)
            .find(|&count| needed(count, 256, self.radix()) == text.len() % self.digits)?;
        self.text_to_bytes(text, text.len() / self.digits * self.bytes + rest)
    }
}
