//! The stand-in's gRPC calls.

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::pin::Pin;
use std::sync::Arc;

use http_body_util::StreamBody;
use hyper::body::{Bytes, Frame, Incoming};
use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use prost::Message;
use rifo_user::tofino::parts::wire;
use tokio::net::TcpListener;
use tokio::sync::Notify;
use tokio_stream::{Stream, StreamExt};
use tonic::body::Body;
use tonic::server::{Grpc, StreamingService};
use tonic::{Code, Request, Response, Status, Streaming};
use tonic_prost::ProstCodec;

use super::state::State;
use super::{Fault, Shared, lock};

/// The real service sends one part. The protocol allows more, so this one sends several.
const PART: usize = 1000;

type Replies<A> = Vec<Result<A, Status>>;

/// Answers each message of a call. To the wire, every kind of call is two streams.
struct Each<Q, A>(fn(&mut State, Q) -> Replies<A>, Shared);

impl<Q: Send + 'static, A: Send + 'static> StreamingService<Q> for Each<Q, A> {
    type Response = A;
    type ResponseStream = Pin<Box<dyn Stream<Item = Result<A, Status>> + Send>>;
    type Future = Ready<Result<Response<Self::ResponseStream>, Status>>;

    fn call(&mut self, request: Request<Streaming<Q>>) -> Self::Future {
        let (answer, state) = (self.0, self.1.clone());
        let (sender, receiver) = tokio::sync::mpsc::unbounded_channel();
        let mut messages = request.into_inner();
        tokio::spawn(async move {
            while let Some(message) = messages.next().await {
                let replies = match message {
                    Ok(message) => answer(&mut lock(&state), message),
                    Err(status) => vec![Err(status)],
                };
                for reply in replies {
                    drop(sender.send(reply));
                }
            }
        });
        let replies = tokio_stream::wrappers::UnboundedReceiverStream::new(receiver);
        ready(Ok(Response::new(Box::pin(replies))))
    }
}

impl<Q, A> Each<Q, A>
where
    Q: Message + Default + 'static,
    A: Message + 'static,
{
    async fn serve(self, request: hyper::Request<Incoming>) -> hyper::Response<Body> {
        let mut grpc = Grpc::new(ProstCodec::<A, Q>::new()).max_decoding_message_size(usize::MAX);
        grpc.streaming(self, request).await
    }
}

/// An outcome for each part of the request, up to the last that failed.
fn failure(message: &str, outcomes: &[Result<(), Status>]) -> Option<Status> {
    let last = outcomes.iter().rposition(Result::is_err)?;
    let pack = |outcome: &Result<(), Status>| wire::Packed {
        kind: "type.googleapis.com/bfrt_proto.Error".into(),
        outcome: Some(
            outcome
                .as_ref()
                .err()
                .map_or_else(wire::Outcome::default, |it| wire::Outcome {
                    code: it.code().into(),
                    message: it.message().into(),
                }),
        ),
    };
    let details = wire::Details {
        code: Code::Unknown.into(),
        message: message.into(),
        outcomes: outcomes[..=last].iter().map(pack).collect(),
    };
    Some(Status::with_details(
        Code::Unknown,
        message,
        details.encode_to_vec().into(),
    ))
}

/// A client that owns nothing must name the program.
fn admit(state: &State, program: &str) -> Result<(), Status> {
    let known = program == state.load.name || (program.is_empty() && state.owned);
    known
        .then_some(())
        .ok_or_else(|| Status::not_found("no such program"))
}

fn write(state: &mut State, request: wire::WriteRequest) -> Replies<wire::WriteResponse> {
    vec![admit(state, &request.program).and_then(|()| {
        failure("Write Error Status", &state.write(request)).map_or(Ok(wire::WriteResponse {}), Err)
    })]
}

fn read(state: &mut State, request: wire::ReadRequest) -> Replies<wire::ReadResponse> {
    if let Err(status) = admit(state, &request.program) {
        return vec![Err(status)];
    }
    let (pipe, mut rows) = (request.target.unwrap_or_default().pipe, Vec::new());
    let locked = match &mut state.fault {
        Some(Fault::Locked(left @ 1..)) => {
            *left -= 1;
            true
        }
        _ => false,
    };
    let each = |it: wire::Entity| {
        if locked {
            return Err(Status::unavailable("try again"));
        }
        let found = state.read(pipe, &it.row.unwrap_or_default())?;
        rows.extend(found.into_iter().map(|it| wire::Entity { row: Some(it) }));
        Ok(())
    };
    let outcomes: Vec<_> = request.entities.into_iter().map(each).collect();
    let mut replies = Vec::new();
    let mut rows = rows.into_iter().peekable();
    while replies.is_empty() || rows.peek().is_some() {
        let entities = rows.by_ref().take(PART).collect();
        replies.push(Ok(wire::ReadResponse { entities }));
    }
    replies.extend(failure("Read Error Status", &outcomes).map(Err));
    replies
}

fn describe(state: &mut State, _: wire::DescribeRequest) -> Replies<wire::DescribeResponse> {
    let program = wire::Program {
        name: state.load.name.clone(),
        // Past what gRPC takes by default, as a real reply is with its binaries.
        description: (state.load.program.clone() + &" ".repeat(4 << 20)).into(),
        pipelines: vec![wire::Pipeline {
            name: "pipe".into(),
            pipes: state.load.pipes.clone().rev().collect(),
        }],
    };
    let description = state.load.driver.clone().into();
    vec![Ok(wire::DescribeResponse {
        programs: vec![program],
        driver: Some(wire::Driver { description }),
    })]
}

/// The answer to a subscription, which is one with no error in it.
#[derive(Clone, PartialEq, Message)]
struct Subscribed {
    #[prost(message, optional, tag = "1")]
    subscription: Option<()>,
}

fn subscribe(_: &mut State, (): ()) -> Replies<Subscribed> {
    vec![Ok(Subscribed {
        subscription: Some(()),
    })]
}

fn bind(state: &mut State, (): ()) -> Replies<()> {
    state.owned = true;
    vec![Ok(())]
}

fn garbled(in_trailers: bool) -> hyper::Response<Body> {
    let mut reply = Status::unknown("x".repeat(1 << 20)).into_http();
    let details = hyper::header::HeaderValue::from_static("not base64!");
    reply
        .headers_mut()
        .insert("grpc-status-details-bin", details);
    if in_trailers {
        let trailers = Frame::<Bytes>::trailers(std::mem::take(reply.headers_mut()));
        *reply.body_mut() = Body::new(StreamBody::new(tokio_stream::once(Ok::<_, Status>(
            trailers,
        ))));
    }
    reply
}

fn flood() -> hyper::Response<Body> {
    const ROWS: u32 = 100_000;
    let rows = [0x0a, 0].repeat(ROWS as usize);
    let part = Bytes::from([&[0][..], &(2 * ROWS).to_be_bytes(), &rows].concat());
    let parts = (0..200).map(move |_| Ok::<_, Status>(Frame::data(part.clone())));
    hyper::Response::new(Body::new(StreamBody::new(tokio_stream::iter(parts))))
}

async fn answer(
    request: hyper::Request<Incoming>,
    state: Shared,
    hang_up: Arc<Notify>,
) -> hyper::Response<Body> {
    let path = request.uri().path().to_owned();
    let method = path.strip_prefix(wire::SERVICE).unwrap_or_default();
    let fault = {
        let fault = &mut lock(&state).fault;
        match fault {
            Some(Fault::HangUp(later @ 1..)) if method == "/Write" => {
                *later -= 1;
                None
            }
            Some(Fault::HangUp(_)) if method == "/Write" => fault.take(),
            Some(Fault::Busy) => fault.take(),
            Some(Fault::Flood) if method == "/Read" => *fault,
            Some(Fault::Stall | Fault::Garbled { .. }) => *fault,
            _ => None,
        }
    };
    match (fault, method) {
        (Some(Fault::Busy), _) => Status::unavailable("the device is in use").into_http(),
        (Some(Fault::HangUp(_)), _) => {
            let reply = Each(write, state).serve(request).await;
            let _ = http_body_util::BodyExt::collect(reply.into_body()).await;
            hang_up.notify_one();
            std::future::pending().await
        }
        (Some(Fault::Garbled { in_trailers }), _) => garbled(in_trailers),
        (Some(Fault::Flood), _) => flood(),
        (Some(_), _) => std::future::pending().await,
        (_, "/Write") => Each(write, state).serve(request).await,
        (_, "/Read") => Each(read, state).serve(request).await,
        (_, "/GetForwardingPipelineConfig") => Each(describe, state).serve(request).await,
        (_, "/SetForwardingPipelineConfig") => Each(bind, state).serve(request).await,
        (_, "/StreamChannel") => Each(subscribe, state).serve(request).await,
        _ => Status::unimplemented("").into_http(),
    }
}

pub async fn serve(listener: TcpListener, state: Shared) {
    while let Ok((stream, _)) = listener.accept().await {
        let _ = stream.set_nodelay(true);
        let (state, hang_up) = (state.clone(), Arc::new(Notify::new()));
        let told = hang_up.clone();
        let service = service_fn(move |request| {
            let answer = answer(request, state.clone(), hang_up.clone());
            async { Ok::<_, Infallible>(answer.await) }
        });
        let connection = http2::Builder::new(TokioExecutor::new())
            .serve_connection(TokioIo::new(stream), service);
        tokio::spawn(async move {
            tokio::select! {
                _ = connection => {}
                () = told.notified() => {}
            }
        });
    }
}
