//! Reading an INI file as PHP does, up to the syntax error at which PHP stops.

/// One line that means something.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Statement {
    Section(String),
    /// `key = value`, or `key[index] = value`.
    Entry {
        key: String,
        index: Option<String>,
        value: String,
    },
    /// PHP reads no further.
    Error(&'static str),
}

#[derive(PartialEq)]
enum Token {
    /// `On`, `no`, `null` and their like, which may only stand alone.
    Keyword(&'static str),
    Text(String),
    Operator(char),
    Stray(&'static str),
}

/// Deeper than any real setting, and shallow enough for the stack.
const MAX_DEPTH: usize = 64;
const BLANK: [char; 2] = [' ', '\t'];
const BREAK: [char; 2] = ['\r', '\n'];
const OPERATORS: [char; 7] = ['&', '|', '^', '~', '!', '(', ')'];

fn keyword(word: &str) -> Option<&'static str> {
    match word.to_ascii_lowercase().as_str() {
        "on" | "yes" | "true" => Some("1"),
        "off" | "no" | "false" | "none" | "null" => Some(""),
        _ => None,
    }
}

/// The digits at the start of a text, as C's `atol` reads them.
pub(super) fn leading_number(text: &str) -> i64 {
    let text = text.trim_start();
    let digits = text
        .strip_prefix(['-', '+'])
        .unwrap_or(text)
        .bytes()
        .take_while(u8::is_ascii_digit);
    let number = digits.fold(0_i64, |sum, digit| {
        sum.saturating_mul(10).saturating_add((digit - b'0').into())
    });
    if text.starts_with('-') {
        -number
    } else {
        number
    }
}

struct Reader<'a, F> {
    rest: &'a str,
    line: usize,
    statements: Vec<(usize, Statement)>,
    variable: F,
}

/// The statements of a file, each with its line. `variable` gives `${NAME}` where the file does not.
pub(crate) fn parse(
    text: &str,
    variable: impl Fn(&str) -> Option<String>,
) -> Vec<(usize, Statement)> {
    let rest = text.strip_prefix('\u{feff}').unwrap_or(text);
    let mut reader = Reader {
        rest,
        line: 1,
        statements: Vec::new(),
        variable,
    };
    loop {
        reader.take_until(|c| !BLANK.contains(&c) && !BREAK.contains(&c));
        let line = reader.line;
        if reader.rest.is_empty() {
            return reader.statements;
        } else if let Err(problem) = reader.statement(line) {
            reader.statements.push((line, Statement::Error(problem)));
            return reader.statements;
        }
    }
}

impl<'a, F: Fn(&str) -> Option<String>> Reader<'a, F> {
    fn take_until(&mut self, stop: impl Fn(char) -> bool) -> &'a str {
        let taken;
        (taken, self.rest) = self
            .rest
            .split_at(self.rest.find(stop).unwrap_or(self.rest.len()));
        self.line += taken.matches(BREAK).count() - taken.matches("\r\n").count();
        taken
    }

    fn eat(&mut self, start: &str) -> bool {
        self.rest
            .strip_prefix(start)
            .map(|rest| self.rest = rest)
            .is_some()
    }

    fn bracketed(&mut self) -> Result<String, &'static str> {
        let inside = self.take_until(|c| c == ']' || BREAK.contains(&c));
        if self.eat("]") {
            Ok(inside.trim().trim_matches(['"', '\'']).into())
        } else {
            Err("a [ is not closed")
        }
    }

    fn statement(&mut self, line: usize) -> Result<(), &'static str> {
        if self.eat(";") {
            self.take_until(|c| BREAK.contains(&c));
            return Ok(());
        } else if self.eat("[") {
            let name = self.bracketed()?;
            self.statements.push((line, Statement::Section(name)));
            return Ok(());
        }
        let key = self
            .take_until(|c| "=\r\n\t;$\"{}[".contains(c) || OPERATORS.contains(&c))
            .trim();
        if key.is_empty() || keyword(key).is_some() {
            return Err("a line starts with a mark or a word that cannot be a name");
        }
        let index = self.eat("[").then(|| self.bracketed()).transpose()?;
        self.take_until(|c| !BLANK.contains(&c));
        if !self.eat("=") {
            return if index.is_none() {
                Ok(())
            } else {
                Err("a name with [ ] has no value")
            };
        }
        let tokens = self.tokens();
        let (value, rest) = match &tokens[..] {
            [] => (String::new(), &[][..]),
            [Token::Keyword(value), rest @ ..] => ((*value).into(), rest),
            [Token::Stray(_), ..] => (String::new(), &tokens[..]),
            tokens => expression(tokens, 0)
                .ok_or("a value is not a whole expression; put it in double quotes")?,
        };
        self.statements.push((
            line,
            Statement::Entry {
                key: key.into(),
                index,
                value,
            },
        ));
        match rest.first() {
            None => Ok(()),
            Some(Token::Stray(problem)) => Err(problem),
            Some(_) => Err("a value goes on after it should end; put it in double quotes"),
        }
    }

    fn tokens(&mut self) -> Vec<Token> {
        let mut tokens = Vec::new();
        loop {
            let blank = self.take_until(|c| !BLANK.contains(&c));
            let Some(next) = self
                .rest
                .chars()
                .next()
                .filter(|c| !BREAK.contains(c) && *c != ';')
            else {
                return tokens;
            };
            if matches!(tokens.last(), Some(Token::Text(_))) && next != '"' {
                tokens.push(Token::Text(blank.into()));
            }
            let token = self.token(next).unwrap_or_else(Token::Stray);
            let stop = matches!(token, Token::Stray(_));
            tokens.push(token);
            if stop {
                return tokens;
            }
        }
    }

    fn token(&mut self, next: char) -> Result<Token, &'static str> {
        if OPERATORS.contains(&next) {
            self.rest = &self.rest[1..];
            Ok(Token::Operator(next))
        } else if self.eat("\"") {
            let text = self.quoted()?;
            self.take_until(|c| !BLANK.contains(&c));
            Ok(Token::Text(text))
        } else if self.eat("'") {
            let text = self.take_until(|c| c == '\'');
            if self.eat("'") {
                Ok(Token::Text(text.into()))
            } else {
                Err("a ' is not closed")
            }
        } else if self.eat("${") {
            self.reference().map(Token::Text)
        } else if self.eat("$") {
            Ok(Token::Text("$".into()))
        } else {
            match self.take_until(|c| "=;\"'$ \t\r\n".contains(c) || OPERATORS.contains(&c)) {
                "" => Err("a value holds =; put it in double quotes"),
                word => Ok(keyword(word).map_or_else(|| Token::Text(word.into()), Token::Keyword)),
            }
        }
    }

    fn quoted(&mut self) -> Result<String, &'static str> {
        let mut text = String::new();
        loop {
            text += self.take_until(|c| "\"\\$".contains(c));
            // A Windows path may end in a backslash.
            let ends_line = |rest: &str| rest.is_empty() || rest.starts_with(BREAK);
            if self.rest.strip_prefix("\\\"").is_some_and(ends_line) && self.eat("\\") {
                text.push('\\');
            } else if let Some(escape) = ["\\\"", "\\\\", "\\$"]
                .into_iter()
                .find(|escape| self.eat(escape))
            {
                text += &escape[1..];
            } else if self.eat("${") {
                text += &self.reference()?;
            } else if let Some(plain) = ["\\", "$"].into_iter().find(|plain| self.eat(plain)) {
                text += plain;
            } else {
                return if self.eat("\"") {
                    Ok(text)
                } else {
                    Err("a \" is not closed")
                };
            }
        }
    }

    fn reference(&mut self) -> Result<String, &'static str> {
        let name = self.take_until(|c| c == '}' || BREAK.contains(&c));
        if !self.eat("}") {
            return Err("a ${ is not closed");
        }
        let earlier = self
            .statements
            .iter()
            .rev()
            .find_map(|(_, statement)| match statement {
                Statement::Entry {
                    key,
                    index: None,
                    value,
                } if key == name => Some(value.clone()),
                _ => None,
            });
        let value = earlier
            .or_else(|| (self.variable)(name))
            .unwrap_or_default();
        // Without a limit, a value that refers to itself twice could double in size with every line.
        if value.len() > 4096 {
            Err("a ${ } stands for more than 4096 bytes")
        } else {
            Ok(value)
        }
    }
}

fn expression(tokens: &[Token], depth: usize) -> Option<(String, &[Token])> {
    let (mut value, mut rest) = operand(tokens, depth)?;
    while let [Token::Operator(operator @ ('&' | '|' | '^')), after @ ..] = rest {
        let (right, after) = operand(after, depth)?;
        let left = leading_number(&value);
        let right = leading_number(&right);
        let result = match operator {
            '&' => left & right,
            '|' => left | right,
            _ => left ^ right,
        };
        value = result.to_string();
        rest = after;
    }
    Some((value, rest))
}

fn operand(mut tokens: &[Token], depth: usize) -> Option<(String, &[Token])> {
    match tokens {
        _ if depth > MAX_DEPTH => None,
        [Token::Operator('('), rest @ ..] => {
            let (value, rest) = expression(rest, depth + 1)?;
            Some((value, rest.strip_prefix(&[Token::Operator(')')])?))
        }
        [Token::Operator(operator @ ('~' | '!')), rest @ ..] => {
            let (value, rest) = operand(rest, depth + 1)?;
            let number = leading_number(&value);
            Some((
                if *operator == '~' {
                    !number
                } else {
                    i64::from(number == 0)
                }
                .to_string(),
                rest,
            ))
        }
        [Token::Text(_), ..] => {
            let mut value = String::new();
            while let [Token::Text(text), rest @ ..] = tokens {
                value += text;
                tokens = rest;
            }
            Some((value, tokens))
        }
        _ => None,
    }
}
