//! Finding the user in the output of PHP's `serialize()`, as Symfony and Joomla keep it in `$_SESSION`.
//! PHP's own reader would load classes and raise warnings in the app. Nothing here recurses, since a visitor may
//! decide how deep the text is.

use std::collections::HashSet;

/// What a path leads to.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Finding<'a> {
    /// Nothing, or a value such as null, false or 0.
    Nothing,
    /// A text, or a whole number's digits.
    Name(&'a [u8]),
    /// Another value, or a text that `serialize()` has not made.
    Unfit,
    /// A text that starts as those of `serialize()` do, but cannot be read.
    Damaged,
}

#[derive(Clone, Copy)]
enum Value<'a> {
    Plain(Finding<'a>),
    /// An array or an object. Its members are the values that follow it.
    Members,
    /// An object that has serialized itself. If that can be read, it is the value that follows.
    Custom,
    /// The value at this place.
    Reference(usize),
}

struct Node<'a> {
    key: &'a [u8],
    value: Value<'a>,
    /// The place after its last member.
    end: usize,
}

/// A value whose members are being read.
struct Parent<'a> {
    place: usize,
    left: usize,
    /// For a `Custom`, the text after it.
    after: Option<&'a [u8]>,
}

#[derive(Default)]
struct Reader<'a> {
    text: &'a [u8],
    nodes: Vec<Node<'a>>,
    /// The places of the values, as references count them.
    numbered: Vec<usize>,
    parents: Vec<Parent<'a>>,
}

impl<'a> Reader<'a> {
    fn until(&mut self, end: u8) -> Option<&'a [u8]> {
        let (before, after) = self.text.split_at(memchr::memchr(end, self.text)?);
        self.text = &after[1..];
        Some(before)
    }

    fn number(&mut self, end: u8) -> Option<usize> {
        str::from_utf8(self.until(end)?).ok()?.parse().ok()
    }

    /// `LENGTH:`, then that many bytes between `open` and `close`.
    fn counted(&mut self, open: &[u8], close: &[u8]) -> Option<&'a [u8]> {
        let length = self.number(b':')?;
        let (bytes, after) = self.text.strip_prefix(open)?.split_at_checked(length)?;
        self.text = after.strip_prefix(close)?;
        Some(bytes)
    }

    fn kind(&mut self) -> Option<&'a [u8; 2]> {
        let (kind, rest) = self.text.split_first_chunk()?;
        self.text = rest;
        Some(kind)
    }

    fn name(&mut self, kind: &[u8; 2]) -> Option<&'a [u8]> {
        match kind {
            b"i:" => self.until(b';'),
            b"s:" => self.counted(b"\"", b"\";"),
            _ => None,
        }
    }

    /// Reads a value, or the start of one that has members.
    fn value(&mut self, key: &'a [u8]) -> Option<()> {
        let (place, kind) = (self.nodes.len(), self.kind()?);
        if matches!(kind, b"O:" | b"C:") {
            self.counted(b"\"", b"\":")?;
        }
        let value = match kind {
            b"N;" => Value::Plain(Finding::Nothing),
            b"i:" | b"s:" => Value::Plain(match self.name(kind)? {
                b"" | b"0" => Finding::Nothing,
                name => Finding::Name(name),
            }),
            b"b:" | b"d:" => Value::Plain(match self.until(b';')? {
                b"0" => Finding::Nothing,
                _ => Finding::Unfit,
            }),
            b"E:" => self
                .counted(b"\"", b"\";")
                .map(|_| Value::Plain(Finding::Unfit))?,
            b"r:" | b"R:" => {
                let index = self.number(b';')?.checked_sub(1)?;
                let target =
                    self.numbered
                        .get(index)
                        .map(|&target| match self.nodes[target].value {
                            Value::Members | Value::Custom => Value::Reference(target),
                            value => value,
                        });
                target.unwrap_or(Value::Plain(Finding::Unfit))
            }
            b"a:" | b"O:" => {
                let left = self.number(b':')?;
                self.text = self.text.strip_prefix(b"{")?;
                self.parents.push(Parent {
                    place,
                    left,
                    after: None,
                });
                Value::Members
            }
            b"C:" => {
                let own = self.counted(b"{", b"}")?;
                let after = Some(std::mem::replace(&mut self.text, own));
                self.parents.push(Parent {
                    place,
                    left: 1,
                    after,
                });
                Value::Custom
            }
            _ => return None,
        };
        self.numbered.extend((kind != b"R:").then_some(place));
        self.nodes.push(Node {
            key,
            value,
            end: place + 1,
        });
        Some(())
    }

    fn whole_value(&mut self, key: &'a [u8]) -> Option<()> {
        self.value(key)?;
        while !self.parents.is_empty() {
            self.member().or_else(|| self.skip_custom())?;
        }
        Some(())
    }

    /// Reads the next member of the innermost value, or its end.
    fn member(&mut self) -> Option<()> {
        let parent = self.parents.last_mut()?;
        let (place, after) = (parent.place, parent.after);
        let Some(left) = parent.left.checked_sub(1) else {
            self.text = after.or(self.text.strip_prefix(b"}"))?;
            self.nodes[place].end = self.nodes.len();
            return self.parents.pop().map(drop);
        };
        parent.left = left;
        if after.is_some() {
            return self.value(b"");
        }
        let kind = self.kind()?;
        // A protected or private property's name follows a prefix that ends in NUL.
        let key = self.name(kind)?.rsplit(|&byte| byte == 0).next()?;
        self.value(key)
    }

    /// Skips the innermost object that has serialized itself, since it may have used a format of its own.
    fn skip_custom(&mut self) -> Option<()> {
        let (place, after) =
            std::iter::from_fn(|| self.parents.pop()).find_map(|it| Some((it.place, it.after?)))?;
        self.text = after;
        self.nodes.truncate(place + 1);
        self.numbered
            .truncate(self.numbered.partition_point(|&known| known <= place));
        self.nodes[place].value = Value::Plain(Finding::Unfit);
        Some(())
    }
}

fn read(text: &[u8]) -> Option<Vec<Node<'_>>> {
    let mut reader = Reader {
        text,
        ..Reader::default()
    };
    reader.whole_value(b"")?;
    Some(reader.nodes)
}

/// The first text or whole number at a path such as `2.*.id`, unless it is empty or zero. `*` is any
/// key, and `**` is any number of keys.
pub fn find<'a>(serialized: &'a [u8], path: &[u8]) -> Finding<'a> {
    let Some(nodes) = read(serialized) else {
        return match serialized {
            [] => Finding::Nothing,
            [b'a' | b'O' | b'C', b':', ..] => Finding::Damaged,
            _ => Finding::Unfit,
        };
    };
    let path: Vec<_> = path.split(|&byte| byte == b'.').collect();
    let mut finding = Finding::Nothing;
    let (mut due, mut seen) = (vec![(0, 0)], HashSet::new());
    while let Some((place, steps)) = due.pop() {
        let (node, step) = (&nodes[place], path.get(steps).copied());
        let is_any = matches!(step, Some(b"*" | b"**"));
        match (node.value, step) {
            (Value::Members | Value::Custom, _) if !seen.insert((place, steps)) => {}
            (Value::Plain(name @ Finding::Name(_)), None) => return name,
            (Value::Plain(Finding::Unfit), _) if !is_any && is_named(&path, steps, node) => {
                finding = Finding::Unfit
            }
            (Value::Members, None) if node.end > place + 1 => finding = Finding::Unfit,
            (Value::Custom, _) => due.push((place + 1, steps)),
            // A search that followed references could leave the part that the path names.
            (Value::Reference(target), _) if is_named(&path, steps, node) => {
                due.push((target, steps))
            }
            (Value::Members, Some(step)) => {
                let first = due.len();
                due.extend((step == b"**").then_some((place, steps + 1)));
                let next = |&member: &usize| Some(nodes[member].end).filter(|&end| end < node.end);
                let members =
                    std::iter::successors(Some(place + 1).filter(|&it| it < node.end), next);
                let taken = members.filter(|&member| is_any || nodes[member].key == step);
                due.extend(taken.map(|member| (member, steps + usize::from(step != b"**"))));
                due[first..].reverse();
            }
            _ => {}
        }
    }
    finding
}

/// Whether the path has come to this value by its key, or ends there.
fn is_named(path: &[&[u8]], steps: usize, node: &Node<'_>) -> bool {
    steps == path.len()
        || steps
            .checked_sub(1)
            .is_some_and(|last| path[last] == node.key)
}

/// A text or a whole number, and the keys that lead to it.
#[cfg(feature = "php")]
pub(crate) struct Member<'a> {
    pub(crate) keys: Vec<&'a [u8]>,
    pub(crate) name: &'a [u8],
}

#[cfg(feature = "php")]
fn names<'a>(nodes: &[Node<'a>], max_depth: usize) -> Vec<Member<'a>> {
    let (mut found, mut above) = (Vec::new(), Vec::<&Node<'a>>::new());
    for (place, node) in nodes.iter().enumerate() {
        while above.pop_if(|parent| parent.end <= place).is_some() {}
        above.push(node);
        if let (Value::Plain(Finding::Name(name)), true) = (node.value, above.len() <= max_depth) {
            let keys = above
                .iter()
                .map(|it| it.key)
                .filter(|key| !key.is_empty())
                .collect();
            found.push(Member { keys, name });
        }
    }
    found
}

/// All that a path could lead to in the output of `serialize()`.
#[cfg(feature = "php")]
pub(crate) fn members(serialized: &[u8], max_depth: usize) -> Option<Vec<Member<'_>>> {
    Some(names(&read(serialized)?, max_depth))
}

/// The same for PHP's default format of a session, which is `name|value` for each variable.
#[cfg(feature = "php")]
pub(crate) fn variables(text: &[u8], max_depth: usize) -> Option<Vec<Member<'_>>> {
    let mut reader = Reader {
        text,
        ..Reader::default()
    };
    while let Some(name) = reader.until(b'|') {
        reader.whole_value(name)?;
    }
    Some(names(&reader.nodes, max_depth))
}
