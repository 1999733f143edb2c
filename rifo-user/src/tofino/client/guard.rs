//! Keeps what a switch sends from ending or swelling this process. The service has no
//! authentication, so anything may answer on its port.

use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes};
use http_body_util::BodyExt;
use hyper::{HeaderMap, Request, Response};
use prost::Message;
use prost::encoding::{WireType, decode_key, decode_varint};
use tonic::Status;
use tonic::body::Body;
use tonic::codec::{Codec, DecodeBuf, Decoder};
use tonic::metadata::MetadataMap;
use tonic::transport::Channel;
use tonic_prost::{ProstCodec, ProstEncoder};
use tower_service::Service;

/// The memory that the reply to one call may take. The largest tables take about half of it, and a
/// description comes with the program's binaries.
pub const LARGEST_REPLY: usize = 160 << 20;
/// What is kept of the service's own words.
const LONGEST_TEXT: usize = 500;

pub fn clipped(text: &str) -> String {
    text[..text.floor_char_boundary(LONGEST_TEXT)].into()
}

/// Details that are not base64 make tonic panic. The failure stands without them.
fn sift(headers: &mut HeaderMap) {
    const DETAILS: &str = "grpc-status-details-bin";
    let mut all = MetadataMap::from_headers(std::mem::take(headers));
    if all
        .get_bin(DETAILS)
        .is_some_and(|it| it.to_bytes().is_err())
    {
        all.remove_bin(DETAILS);
    }
    *headers = all.into_headers();
}

/// A channel whose replies are sifted.
pub struct Sifted(pub Channel);

impl Service<Request<Body>> for Sifted {
    type Response = Response<Body>;
    type Error = tonic::transport::Error;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, Self::Error>> + Send>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let reply = self.0.call(request);
        Box::pin(async {
            let mut reply = reply.await?;
            sift(reply.headers_mut());
            Ok(reply.map(|body| {
                Body::new(body.map_frame(|mut frame| {
                    frame.trailers_mut().map(sift);
                    frame
                }))
            }))
        })
    }
}

/// Sends messages, and leaves those that come as bytes, for an [`Allowance`] to decode.
pub struct Undecoded<Q>(pub PhantomData<Q>);

impl<Q: Message + 'static> Codec for Undecoded<Q> {
    type Encode = Q;
    type Decode = Bytes;
    type Encoder = ProstEncoder<Q>;
    type Decoder = Undecoded<()>;

    fn encoder(&mut self) -> Self::Encoder {
        ProstCodec::<Q, ()>::new().encoder()
    }

    fn decoder(&mut self) -> Self::Decoder {
        Undecoded(PhantomData)
    }
}

impl Decoder for Undecoded<()> {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, bytes: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(bytes.copy_to_bytes(bytes.remaining())))
    }
}

/// About the memory that a message takes once it is decoded, beyond its own bytes. Two bytes on the
/// wire can stand for a structure of over a hundred. A field of plain bytes cannot be told from a
/// message here, which errs on the safe side.
fn weight(mut bytes: &[u8], depth: u32) -> usize {
    const DEEPEST: u32 = 6;
    /// The fields that hold packed numbers, of which each byte may become four.
    const PACKED: [u32; 2] = [4, 5];
    let mut sum = 0;
    while let Ok((number, kind)) = decode_key(&mut bytes) {
        let length = match kind {
            WireType::Varint => decode_varint(&mut bytes).map(|_| 0),
            WireType::LengthDelimited => decode_varint(&mut bytes),
            WireType::ThirtyTwoBit => Ok(4),
            WireType::SixtyFourBit => Ok(8),
            WireType::StartGroup | WireType::EndGroup => Ok(0),
        };
        let length = length.ok().and_then(|it| it.try_into().ok());
        let Some((field, rest)) = length.and_then(|it| bytes.split_at_checked(it)) else {
            break;
        };
        if kind == WireType::LengthDelimited && depth < DEEPEST {
            sum += if depth == 0 { 128 } else { 48 } + weight(field, depth + 1);
        }
        sum += usize::from(PACKED.contains(&number)) * 4 * field.len().max(1);
        bytes = rest;
    }
    sum
}

/// What is left of [`LARGEST_REPLY`].
pub struct Allowance(usize);

impl Allowance {
    pub const fn new() -> Self {
        Self(LARGEST_REPLY)
    }

    pub fn decode<A: Message + Default>(&mut self, bytes: &[u8]) -> Result<A, Status> {
        // Parts that are empty must come to an end too.
        let cost = 1024 + bytes.len() + weight(bytes, 0);
        let left = self.0.checked_sub(cost);
        self.0 =
            left.ok_or_else(|| Status::resource_exhausted("its reply is too large to be one"))?;
        A::decode(bytes).map_err(|error| Status::internal(error.to_string()))
    }
}
