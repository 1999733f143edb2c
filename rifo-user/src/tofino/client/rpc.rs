//! The three calls, and what their failures mean.
//!
//! We open no stream and name the program in each request, which makes us a client that owns
//! nothing. We keep the time limits ourselves, so that they cover a silent connection too.

use std::io;
use std::marker::PhantomData;
use std::time::{Duration, Instant};

use prost::Message;
use tonic::client::Grpc;
use tonic::transport::Endpoint;
use tonic::{Code, Request, Status};

use super::guard::{Allowance, LARGEST_REPLY, Sifted, Undecoded, clipped};
use super::wire::{self, Entity, Row, Update};
use crate::error::causes;
use crate::tofino::Address;
use crate::{Error, Result, SwitchError};

/// The service keeps a driver session for each id whose call ended early, and the driver has few.
/// So the ids are fixed. Reads have their own, so that they never join a write's transaction.
const READER: u32 = 0x52_4946;
const WRITER: u32 = READER + 1;
/// A failure's details come in a header, with a sentence for each update.
const LARGEST_HEADER: u32 = 8 << 20;
const LONGEST_CONNECT: Duration = Duration::from_secs(5);
const PAUSE: Duration = Duration::from_millis(100);

/// A part of a request that failed.
pub struct Refusal {
    pub place: usize,
    /// The service's words.
    pub why: String,
    code: Code,
}

pub type Refusals = Vec<Refusal>;

pub struct Connection {
    grpc: Grpc<Sifted>,
    address: Address,
    timeout: Duration,
    /// The name that requests carry.
    pub program: String,
}

/// A transport's error, with the kind of the system's error that is behind it.
fn as_io(error: impl std::error::Error + Send + Sync + 'static) -> io::Error {
    let kind = causes(&error).find_map(|it| it.downcast_ref().map(io::Error::kind));
    io::Error::new(kind.unwrap_or(io::ErrorKind::Other), error)
}

fn refusals(status: &Status) -> Refusals {
    let details: wire::Details = Allowance::new()
        .decode(status.details())
        .unwrap_or_default();
    let outcomes = details.outcomes.into_iter().enumerate();
    outcomes
        .filter_map(|(place, it)| Some((place, it.outcome.filter(|it| it.code != 0)?)))
        .map(|(place, it)| Refusal {
            place,
            why: clipped(&it.message),
            code: it.code.into(),
        })
        .collect()
}

const fn target(pipe: u32) -> wire::Target {
    wire::Target {
        device: 0,
        pipe,
        direction: 0xff,
        parser: 0xff,
    }
}

impl Connection {
    pub async fn open(address: &Address, timeout: Duration) -> Result<Self> {
        let unreachable = |cause| {
            let address = address.to_string();
            Error::Switch(SwitchError::Unreachable { address, cause })
        };
        let endpoint = Endpoint::from_shared(format!("http://{address}"))
            .map_err(|error| unreachable(as_io(error)))?
            .http2_max_header_list_size(LARGEST_HEADER);
        let patience = timeout.min(LONGEST_CONNECT);
        let silence = format!("no answer in {} s", patience.as_secs());
        let channel = tokio::time::timeout(patience, endpoint.connect())
            .await
            .map_err(|_| unreachable(io::Error::new(io::ErrorKind::TimedOut, silence)))?
            .map_err(|error| unreachable(as_io(error)))?;
        Ok(Self {
            grpc: Grpc::new(Sifted(channel)).max_decoding_message_size(LARGEST_REPLY),
            address: address.clone(),
            timeout,
            program: String::new(),
        })
    }

    fn explain(&self, status: Status) -> Error {
        let (address, said) = (self.address.to_string(), clipped(status.message()));
        Error::Switch(match status.code() {
            _ if std::error::Error::source(&status).is_some() => SwitchError::Disconnected {
                address,
                cause: as_io(status),
            },
            Code::Unavailable => SwitchError::Busy { address, said },
            Code::Unimplemented => SwitchError::OtherService { address, said },
            _ => SwitchError::Driver {
                address,
                failure: "refused".into(),
                said,
                remedy: "see bf_switchd's log",
            },
        })
    }

    /// Every part of the reply, and the parts of the request that failed. A call that has a single
    /// reply is the same on the wire.
    async fn call<Q, A>(&mut self, method: &str, request: Q) -> Result<(Vec<A>, Refusals)>
    where
        Q: Message + 'static,
        A: Message + Default + 'static,
    {
        let mut parts = Vec::new();
        let exchange = async {
            let path = format!("{}/{method}", wire::SERVICE).try_into();
            let path = path.map_err(|error| Status::from_error(Box::new(error)))?;
            let ready = self.grpc.ready().await;
            ready.map_err(|error| Status::from_error(Box::new(error)))?;
            let call =
                (self.grpc).server_streaming(Request::new(request), path, Undecoded(PhantomData));
            let (mut reply, mut allowance) = (call.await?.into_inner(), Allowance::new());
            while let Some(part) = reply.message().await? {
                parts.push(allowance.decode(&part)?);
            }
            Ok::<_, Status>(())
        };
        match tokio::time::timeout(self.timeout, exchange).await {
            // The service answers every call, so silence is a connection that closed.
            Ok(Ok(())) if parts.is_empty() => {
                let cause = io::Error::from(io::ErrorKind::UnexpectedEof);
                Err(self.explain(Status::from_error(Box::new(cause))))
            }
            Ok(Ok(())) => Ok((parts, Vec::new())),
            Ok(Err(status)) => match refusals(&status) {
                none if none.is_empty() => Err(self.explain(status)),
                some => Ok((parts, some)),
            },
            // The service does not notice that we have gone, and carries on.
            Err(_) => Err(Error::Switch(SwitchError::Silent {
                address: self.address.to_string(),
                waited: self.timeout,
            })),
        }
    }

    pub async fn describe(&mut self) -> Result<wire::DescribeResponse> {
        let request = wire::DescribeRequest {
            device: 0,
            client: READER,
        };
        let (mut parts, _) = self.call("GetForwardingPipelineConfig", request).await?;
        Ok(parts.pop().unwrap_or_default())
    }

    /// The rows that could be read, and those that could not. The driver refuses to read while
    /// another client's write holds its lock. That says nothing of the rows, so we wait it out.
    pub async fn read(&mut self, pipe: u32, rows: Vec<Row>) -> Result<(Vec<Row>, Refusals)> {
        let entity = |row| Entity { row: Some(row) };
        let request = wire::ReadRequest {
            target: Some(target(pipe)),
            client: READER,
            entities: rows.into_iter().map(entity).collect(),
            program: self.program.clone(),
        };
        let since = Instant::now();
        let (parts, refusals) = loop {
            let (parts, refusals) = self.call("Read", request.clone()).await?;
            match refusals.iter().find(|it| it.code == Code::Unavailable) {
                None => break (parts, refusals),
                Some(_) if since.elapsed() < self.timeout => tokio::time::sleep(PAUSE).await,
                Some(it) => return Err(self.explain(Status::unavailable(&it.why))),
            }
        };
        let entities = (parts.into_iter()).flat_map(|it: wire::ReadResponse| it.entities);
        Ok((entities.filter_map(|it| it.row).collect(), refusals))
    }

    /// It returns when the chip has the updates.
    pub async fn write(
        &mut self,
        pipe: u32,
        atomicity: i32,
        updates: Vec<Update>,
    ) -> Result<Refusals> {
        let request = wire::WriteRequest {
            target: Some(target(pipe)),
            client: WRITER,
            updates,
            atomicity,
            program: self.program.clone(),
        };
        Ok(self
            .call::<_, wire::WriteResponse>("Write", request)
            .await?
            .1)
    }
}
