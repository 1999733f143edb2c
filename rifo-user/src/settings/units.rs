//! Quantities, spelled as `tc` spells them. No floating point: `0.29 * 100` must be 29.

use std::fmt::{self, Display};
use std::num::NonZeroU32;
use std::str::FromStr;

use rifo_common::queue::Unit;

use super::Invalid;

stored_as_text!(Rate, Buffer, Share, Handle);

/// `digits / 10^places`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Decimal {
    digits: u128,
    places: u32,
}

impl Decimal {
    /// Few enough for a share times any `B` to fit 128 bits, with two more for a percentage.
    const MAX_PLACES: usize = 26;

    /// Splits text into a number and the lower-case unit after it.
    fn with_unit(text: &str) -> Option<(Self, String)> {
        let text = text.trim();
        let end = text
            .find(|c: char| !c.is_ascii_digit() && c != '.')
            .unwrap_or(text.len());
        let (number, unit) = text.split_at(end);
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        if whole.is_empty() && fraction.is_empty() {
            return None;
        }
        let fraction = fraction.trim_end_matches('0');
        if fraction.len() > Self::MAX_PLACES {
            return None;
        }
        let number = Self {
            digits: format!("0{whole}{fraction}").parse().ok()?,
            places: fraction.len().try_into().ok()?,
        };
        Some((number, unit.trim_start().to_ascii_lowercase()))
    }

    /// The product, rounded down.
    fn times(self, factor: u64) -> Option<u64> {
        let product = self.digits.checked_mul(factor.into())?;
        (product / 10u128.pow(self.places)).try_into().ok()
    }
}

/// The rate of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate(u64);

impl Rate {
    /// Slower than this, one full packet takes over a second: the unit was surely left out.
    const MIN: u64 = 8_000;
    const MAX: u64 = 10_000_000_000_000;

    /// A rate in bits a second, brought into the range that RIFO works with.
    #[must_use]
    pub fn from_bits(bits: u64) -> Self {
        Self(bits.clamp(Self::MIN, Self::MAX))
    }

    /// Bits a second.
    #[must_use]
    pub const fn bits(self) -> u64 {
        self.0
    }

    /// The bytes sent in this many microseconds.
    #[must_use]
    pub fn bytes_in(self, microseconds: u64) -> u64 {
        (u128::from(self.0) * u128::from(microseconds) / 8_000_000)
            .try_into()
            .unwrap_or(u64::MAX)
    }
}

impl FromStr for Rate {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let parse = || {
            let (number, unit) = Decimal::with_unit(text)?;
            let (prefix, bits) = match unit.strip_suffix("bps") {
                Some(prefix) => (prefix, 8),
                None if unit.is_empty() => ("", 1),
                None => {
                    let spellings = ["bit", "bits", "bit/s", "bits/s", "bit/sec", "bits/sec"];
                    (spellings.iter().find_map(|it| unit.strip_suffix(it))?, 1)
                }
            };
            let (letter, base) = match prefix.strip_suffix('i') {
                Some(letter) if !letter.is_empty() => (letter, 1024u64),
                _ => (prefix, 1000),
            };
            let (_, power) = ["", "k", "m", "g", "t"]
                .into_iter()
                .zip(0..)
                .find(|(known, _)| *known == letter)?;
            number.times(bits * base.pow(power))
        };
        let is_none = ["off", "none"]
            .iter()
            .any(|it| text.trim().eq_ignore_ascii_case(it));
        let short = ["k", "m", "g", "kb", "mb", "gb", "kb/s", "mb/s", "gb/s"];
        let is_short = Decimal::with_unit(text).is_some_and(|it| short.contains(&it.1.as_str()));
        match parse() {
            Some(bits @ Self::MIN..=Self::MAX) => Ok(Self(bits)),
            bits if bits == Some(0) || is_none => Err(Invalid(
                "a rate is a number from 8kbit up; for no shaper leave it out, or run `rifo-user set \
                 IFACE --unset rate`",
            )),
            None if is_short => Err(Invalid(
                "a rate is a number with one of tc's units, which end in bit: write 100mbit for 100M, \
                 and 500kbit for 500k",
            )),
            _ => Err(Invalid(
                "a rate is a number with one of tc's units, from 8kbit to 10tbit, such as 100mbit \
                 or 2.5gbit (mbps means megabytes)",
            )),
        }
    }
}

impl Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (mut value, mut unit) = (self.0, "bit");
        for larger in ["kbit", "mbit", "gbit", "tbit"] {
            if value % 1000 != 0 {
                break;
            }
            (value, unit) = (value / 1000, larger);
        }
        f.pad(&format!("{value}{unit}"))
    }
}

/// `B`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Buffer {
    /// How many.
    pub size: NonZeroU32,
    /// Of what.
    pub unit: Unit,
}

impl Buffer {
    /// A buffer, brought into the range of `B`.
    #[must_use]
    pub fn new(size: u64, unit: Unit) -> Self {
        let size = NonZeroU32::new(size.try_into().unwrap_or(u32::MAX));
        Self {
            size: size.unwrap_or(NonZeroU32::MIN),
            unit,
        }
    }

    /// The bytes that it holds when every packet is a `frame` long.
    #[must_use]
    pub fn bytes(self, frame: u32) -> u64 {
        u64::from(self.size.get())
            * match self.unit {
                Unit::Packets => frame.into(),
                Unit::Bytes => 1,
            }
    }

    /// `packets` or `bytes`.
    #[must_use]
    pub const fn unit_name(self) -> &'static str {
        match self.unit {
            Unit::Packets => "packets",
            Unit::Bytes => "bytes",
        }
    }
}

impl FromStr for Buffer {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let parse = || {
            let (number, unit) = Decimal::with_unit(text)?;
            let (unit, factor) = match unit.as_str() {
                "" | "p" if number.places == 0 => (Unit::Packets, 1),
                "b" => (Unit::Bytes, 1),
                "k" | "kb" => (Unit::Bytes, 1 << 10),
                "m" | "mb" => (Unit::Bytes, 1 << 20),
                "g" | "gb" => (Unit::Bytes, 1 << 30),
                "kbit" => (Unit::Bytes, 1 << 7),
                "mbit" => (Unit::Bytes, 1 << 17),
                "gbit" => (Unit::Bytes, 1 << 27),
                _ => return None,
            };
            let size = NonZeroU32::new(number.times(factor)?.try_into().ok()?)?;
            Some(Self { size, unit })
        };
        parse().ok_or(Invalid(
            "B is a whole number of packets, such as 100, or a size with one of tc's units, such \
             as 150kb; either from 1 to 4294967295",
        ))
    }
}

impl Display for Buffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let size = self.size.get();
        f.pad(&match self.unit {
            Unit::Packets => size.to_string(),
            Unit::Bytes if size.is_multiple_of(1024) => format!("{}kb", size / 1024),
            Unit::Bytes => format!("{size}b"),
        })
    }
}

/// `k`, exactly as it was typed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Share(Decimal);

impl Share {
    /// `parts` in ten thousand, at most all of them.
    #[must_use]
    pub fn per_myriad(parts: u64) -> Self {
        Self::reduced(Decimal {
            digits: parts.min(10_000).into(),
            places: 4,
        })
    }

    fn reduced(mut number: Decimal) -> Self {
        while number.places > 0 && number.digits.is_multiple_of(10) {
            number.digits /= 10;
            number.places -= 1;
        }
        Self(number)
    }

    /// `floor(k * whole)`.
    #[must_use]
    pub fn of(self, whole: u32) -> u32 {
        let part = self.0.times(whole.into());
        part.and_then(|part| part.try_into().ok()).unwrap_or(whole)
    }

    /// The nearest floating-point number, for display.
    #[must_use]
    pub fn to_f64(self) -> f64 {
        self.to_string().parse().unwrap_or(f64::NAN)
    }
}

impl FromStr for Share {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let parse = || {
            let (mut number, unit) = Decimal::with_unit(text)?;
            match unit.as_str() {
                "" => {}
                "%" => number.places += 2,
                _ => return None,
            }
            (number.digits <= 10u128.pow(number.places)).then(|| Self::reduced(number))
        };
        // What is shown must parse again, so a percentage gets no more places than a fraction.
        parse()
            .filter(|share| share.0.places as usize <= Decimal::MAX_PLACES)
            .ok_or(Invalid("k is a share from 0 to 1, such as 0.1 or 10%"))
    }
}

impl Display for Share {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Decimal { digits, places } = self.0;
        f.pad(&match places as usize {
            0 => digits.to_string(),
            width => format!("0.{digits:0width$}"),
        })
    }
}

/// The handle of a qdisc, such as `10:`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handle(pub(crate) u32);

impl FromStr for Handle {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (major, minor) = text.split_once(':').unwrap_or((text, ""));
        match u16::from_str_radix(major, 16) {
            Ok(major @ 1..) if matches!(minor, "" | "0") => Ok(Self(u32::from(major) << 16)),
            _ => Err(Invalid(
                "a qdisc's handle is a hexadecimal number other than 0 and a colon, such as 10:, \
                 as `tc qdisc show` prints it; 1:10 would be a class",
            )),
        }
    }
}

impl Display for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}:", self.0 >> 16)
    }
}
