//! The messages of BF Runtime that we use, with the fields that we use. Writing them here and not
//! in a `.proto` file spares `cargo install` a protobuf compiler.

use prost::{Message, Oneof};

pub const SERVICE: &str = "/bfrt_proto.BfRuntime";
/// In [`Target::pipe`].
pub const ALL_PIPES: u32 = 0xffff;

pub const INSERT: i32 = 1;
pub const MODIFY: i32 = 2;
pub const DELETE: i32 = 4;

/// Every update is tried, in one batch.
pub const CONTINUE_ON_ERROR: i32 = 0;
/// All of the updates are made or none, and packets see them in order.
pub const ROLLBACK_ON_ERROR: i32 = 1;

#[derive(Clone, Copy, PartialEq, Message)]
pub struct Target {
    #[prost(uint32, tag = "1")]
    pub device: u32,
    #[prost(uint32, tag = "2")]
    pub pipe: u32,
    #[prost(uint32, tag = "3")]
    pub direction: u32,
    #[prost(uint32, tag = "4")]
    pub parser: u32,
}

#[derive(Clone, PartialEq, Message)]
pub struct WriteRequest {
    #[prost(message, optional, tag = "1")]
    pub target: Option<Target>,
    #[prost(uint32, tag = "2")]
    pub client: u32,
    #[prost(message, repeated, tag = "3")]
    pub updates: Vec<Update>,
    #[prost(int32, tag = "4")]
    pub atomicity: i32,
    #[prost(string, tag = "5")]
    pub program: String,
}

/// Its only field is for clients that ask for errors there.
#[derive(Clone, PartialEq, Message)]
pub struct WriteResponse {}

#[derive(Clone, PartialEq, Message)]
pub struct ReadRequest {
    #[prost(message, optional, tag = "1")]
    pub target: Option<Target>,
    #[prost(uint32, tag = "2")]
    pub client: u32,
    #[prost(message, repeated, tag = "3")]
    pub entities: Vec<Entity>,
    #[prost(string, tag = "4")]
    pub program: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct ReadResponse {
    #[prost(message, repeated, tag = "1")]
    pub entities: Vec<Entity>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Update {
    #[prost(int32, tag = "1")]
    pub kind: i32,
    #[prost(message, optional, tag = "2")]
    pub entity: Option<Entity>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Entity {
    #[prost(message, optional, tag = "1")]
    pub row: Option<Row>,
}

/// The service's `TableEntry`. To read one with no key is to read the whole table.
#[derive(Clone, PartialEq, Message)]
pub struct Row {
    #[prost(uint32, tag = "1")]
    pub table: u32,
    #[prost(message, optional, tag = "2")]
    pub key: Option<Key>,
    #[prost(message, optional, tag = "3")]
    pub data: Option<Data>,
    #[prost(bool, tag = "4")]
    pub is_default: bool,
    /// What drivers from before `flags` read.
    #[prost(message, optional, tag = "5")]
    pub read_flags: Option<Flags>,
    #[prost(message, optional, tag = "9")]
    pub flags: Option<Flags>,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct Flags {
    #[prost(bool, tag = "1")]
    pub from_hardware: bool,
}

#[derive(Clone, PartialEq, Eq, Hash, Message)]
pub struct Key {
    #[prost(message, repeated, tag = "1")]
    pub fields: Vec<KeyField>,
}

#[derive(Clone, PartialEq, Eq, Hash, Message)]
pub struct KeyField {
    #[prost(uint32, tag = "1")]
    pub id: u32,
    #[prost(oneof = "Pattern", tags = "2, 3, 4")]
    pub pattern: Option<Pattern>,
}

#[derive(Clone, PartialEq, Eq, Hash, Oneof)]
pub enum Pattern {
    #[prost(message, tag = "2")]
    Exact(Exact),
    #[prost(message, tag = "3")]
    Ternary(Ternary),
    #[prost(message, tag = "4")]
    Prefix(Prefix),
}

#[derive(Clone, PartialEq, Eq, Hash, Message)]
pub struct Exact {
    #[prost(bytes, tag = "1")]
    pub value: Vec<u8>,
}

#[derive(Clone, PartialEq, Eq, Hash, Message)]
pub struct Ternary {
    #[prost(bytes, tag = "1")]
    pub value: Vec<u8>,
    #[prost(bytes, tag = "2")]
    pub mask: Vec<u8>,
}

#[derive(Clone, PartialEq, Eq, Hash, Message)]
pub struct Prefix {
    #[prost(bytes, tag = "1")]
    pub value: Vec<u8>,
    #[prost(uint32, tag = "2")]
    pub length: u32,
}

#[derive(Clone, PartialEq, Message)]
pub struct Data {
    #[prost(uint32, tag = "1")]
    pub action: u32,
    /// A register's field comes once for each pipe.
    #[prost(message, repeated, tag = "2")]
    pub fields: Vec<DataField>,
}

#[derive(Clone, PartialEq, Message)]
pub struct DataField {
    #[prost(uint32, tag = "1")]
    pub id: u32,
    #[prost(oneof = "Datum", tags = "2, 4, 5, 8")]
    pub value: Option<Datum>,
}

#[derive(Clone, PartialEq, Oneof)]
pub enum Datum {
    /// A number, big-endian, in just the bytes that its field needs.
    #[prost(bytes, tag = "2")]
    Bytes(Vec<u8>),
    #[prost(string, tag = "4")]
    Text(String),
    #[prost(message, tag = "5")]
    List(List),
    #[prost(bool, tag = "8")]
    Flag(bool),
}

#[derive(Clone, PartialEq, Message)]
pub struct List {
    #[prost(uint32, repeated, tag = "1")]
    pub values: Vec<u32>,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct DescribeRequest {
    #[prost(uint32, tag = "1")]
    pub device: u32,
    #[prost(uint32, tag = "2")]
    pub client: u32,
}

#[derive(Clone, PartialEq, Message)]
pub struct DescribeResponse {
    #[prost(message, repeated, tag = "1")]
    pub programs: Vec<Program>,
    #[prost(message, optional, tag = "2")]
    pub driver: Option<Driver>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Program {
    #[prost(string, tag = "1")]
    pub name: String,
    /// Its `bfrt.json`.
    #[prost(bytes, tag = "2")]
    pub description: Vec<u8>,
    #[prost(message, repeated, tag = "3")]
    pub pipelines: Vec<Pipeline>,
}

/// The service sends each one's binary too, which is skipped.
#[derive(Clone, PartialEq, Message)]
pub struct Pipeline {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(uint32, repeated, tag = "4")]
    pub pipes: Vec<u32>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Driver {
    #[prost(bytes, tag = "1")]
    pub description: Vec<u8>,
}

/// The details of a failed call: one [`Outcome`] for each part of the request, up to the last that
/// failed.
#[derive(Clone, PartialEq, Message)]
pub struct Details {
    #[prost(int32, tag = "1")]
    pub code: i32,
    #[prost(string, tag = "2")]
    pub message: String,
    #[prost(message, repeated, tag = "3")]
    pub outcomes: Vec<Packed>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Packed {
    #[prost(string, tag = "1")]
    pub kind: String,
    #[prost(message, optional, tag = "2")]
    pub outcome: Option<Outcome>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Outcome {
    /// One of gRPC's, and so 0 for success.
    #[prost(int32, tag = "1")]
    pub code: i32,
    #[prost(string, tag = "2")]
    pub message: String,
}

/// The low 128 bits of a big-endian number.
#[must_use]
pub fn number(bytes: &[u8]) -> u128 {
    bytes.iter().fold(0, |sum, it| sum << 8 | u128::from(*it))
}

impl Row {
    pub fn fields(&self) -> impl Iterator<Item = &DataField> {
        self.data.iter().flat_map(|it| &it.fields)
    }

    /// Its key in one form, whatever the order of the fields.
    #[must_use]
    pub fn identity(&self) -> (u32, Key) {
        let mut key = self.key.clone().unwrap_or_default();
        key.fields.sort_by_key(|it| it.id);
        (self.table, key)
    }

    #[must_use]
    pub fn action(&self) -> Option<u32> {
        self.data.as_ref().map(|it| it.action)
    }

    /// Whether it has the other's action and each of its fields.
    #[must_use]
    pub fn satisfies(&self, wanted: &Self) -> bool {
        let has = |field| self.fields().any(|it| it == field);
        self.action() == wanted.action() && wanted.fields().all(has)
    }

    #[must_use]
    pub fn update(self, kind: i32) -> Update {
        Update {
            kind,
            entity: Some(Entity { row: Some(self) }),
        }
    }
}
