//! A video call with WebRTC's congestion control, pacing and retransmission, from str0m.
//!
//! In place of an encoder, each frame is as large as the estimate of the bandwidth allows.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rifo_user::lab::Host;
use str0m::bwe::{Bitrate, BweKind};
use str0m::media::{Direction as Sends, Frequency, MediaKind, MediaTime, Mid};
use str0m::net::{Protocol, Receive};
use str0m::{Candidate, Event, Input, Output, Rtc, RtcConfig};
use tokio::net::UdpSocket;
use tokio::time::timeout_at;

use super::scene::{Route, Scene, WARM_UP, WATCHED};
use crate::everyday::Figures;
use crate::modem::{self, Direction};
use crate::sample::p99;

const FRAMES_A_SECOND: u32 = 30;
/// What browsers start from, and the most that they send of 720p, in bits a second.
const FIRST_RATE: u64 = 300_000;
const TOP_RATE: u64 = 2_500_000;
/// The part of the estimate that is left for the picture, after the headers.
const PICTURE: f64 = 0.92;
/// A frame that takes longer than this is of no use in a conversation.
const TOO_LATE: Duration = Duration::from_millis(400);

struct Peer {
    rtc: Rtc,
    socket: UdpSocket,
}

impl Peer {
    fn new(host: &Host, address: SocketAddr, config: RtcConfig) -> Result<Self> {
        let socket = host.run(|| std::net::UdpSocket::bind(address))?;
        socket.set_nonblocking(true)?;
        let config = config.clear_codecs().enable_vp8(true);
        let mut rtc = config.build(Instant::now());
        rtc.add_local_candidate(Candidate::host(socket.local_addr()?, "udp")?);
        Ok(Self {
            rtc,
            socket: UdpSocket::from_std(socket)?,
        })
    }

    /// Keeps the connection going until there is an event, or until the deadline.
    async fn event(&mut self, deadline: Instant) -> Result<Option<Event>> {
        let mut packet = [0; 2000];
        loop {
            let due = match self.rtc.poll_output()? {
                Output::Event(event) => return Ok(Some(event)),
                Output::Transmit(out) => {
                    self.socket.send_to(&out.contents, out.destination).await?;
                    continue;
                }
                Output::Timeout(due) => due,
            };
            let now = Instant::now();
            if now >= deadline {
                return Ok(None);
            }
            // The runtime's timer would make what is due already wait for its next tick.
            let received = if due > now {
                let wait = timeout_at(due.min(deadline).into(), self.socket.recv_from(&mut packet));
                wait.await.ok().transpose()?
            } else {
                None
            };
            let now = Instant::now();
            self.rtc.handle_input(match received {
                Some((length, from)) => {
                    let (to, packet) = (self.socket.local_addr()?, &packet[..length]);
                    Input::Receive(now, Receive::new(Protocol::Udp, from, to, packet)?)
                }
                None => Input::Timeout(now),
            })?;
        }
    }
}

/// The sender, the receiver and their video. The server only answers, as a conference's does, and
/// so learns the device's address after NAT.
fn negotiate(route: Route<'_>) -> Result<(Peer, Peer, Mid)> {
    let up = route.direction == Direction::Up;
    let config = |sends: bool| Rtc::builder().enable_bwe(sends.then_some(Bitrate::bps(FIRST_RATE)));
    let inside = modem::device(WATCHED as u8)[usize::from(route.address.is_ipv6())];
    let mut device = Peer::new(route.device, (inside, 0).into(), config(up))?;
    let server = config(!up).set_ice_lite(true);
    let mut server = Peer::new(route.server, (route.address, 0).into(), server)?;

    let mut change = device.rtc.sdp_api();
    let sends = if up { Sends::SendOnly } else { Sends::RecvOnly };
    let video = change.add_media(MediaKind::Video, sends, None, None, None);
    let (offer, pending) = change.apply().context("there is nothing to offer")?;
    let answer = server.rtc.sdp_api().accept_offer(offer)?;
    device.rtc.sdp_api().accept_answer(pending, answer)?;
    Ok(if up {
        (device, server, video)
    } else {
        (server, device, video)
    })
}

/// Each frame ends with the time at which it was made, in microseconds from the scene's start.
async fn send(peer: &mut Peer, video: Mid, scene: &Scene<'_>, end: Instant) -> Result<()> {
    let top = TOP_RATE.min(scene.row.rate() / 4);
    peer.rtc.bwe().set_bitrate(Bitrate::ZERO, Bitrate::bps(top));
    let mut rate = FIRST_RATE;
    let times = (0..).map(|frame| Duration::from_secs(1) * frame / FRAMES_A_SECOND);
    for time in times.take_while(|it| scene.start + *it < end) {
        while let Some(event) = peer.event(scene.start + time).await? {
            if let Event::EgressBitrateEstimate(BweKind::Twcc { estimate, .. }) = event {
                rate = estimate.as_u64();
            }
        }
        if !peer.rtc.is_connected() {
            continue;
        }
        let bytes = rate.min(top) as f64 * PICTURE / 8.0 / f64::from(FRAMES_A_SECOND);
        #[expect(clippy::cast_sign_loss, reason = "a rate is not negative")]
        let mut frame = vec![0; bytes as usize];
        frame.extend((time.as_micros() as u64).to_be_bytes());
        let writer = peer.rtc.writer(video).context("the video was refused")?;
        let codec = writer
            .payload_params()
            .next()
            .context("no codec was agreed")?
            .pt();
        let stamp = MediaTime::from(time).rebase(Frequency::NINETY_KHZ);
        writer.write(codec, scene.start + time, stamp, frame)?;
    }
    Ok(())
}

/// For each frame that arrived whole: when it was made, how long it took, and its size.
async fn receive(
    peer: &mut Peer,
    start: Instant,
    end: Instant,
) -> Result<Vec<(Duration, Duration, u64)>> {
    let mut frames = Vec::new();
    while let Some(event) = peer.event(end).await? {
        if let Event::MediaData(frame) = event {
            let made = frame
                .data
                .last_chunk()
                .context("a frame without its time")?;
            let made = Duration::from_micros(u64::from_be_bytes(*made));
            frames.push((
                made,
                start.elapsed().saturating_sub(made),
                frame.data.len() as u64,
            ));
        }
    }
    Ok(frames)
}

/// It begins with the load, and may take a quarter of the line.
pub async fn call(scene: &Scene<'_>) -> Result<Figures> {
    let (mut sender, mut receiver, video) = negotiate(scene.route(WATCHED, 0))?;
    let window = WARM_UP..WARM_UP + scene.row.window();
    let end = scene.start + window.end + TOO_LATE;
    let ((), mut frames, span) = tokio::try_join!(
        send(&mut sender, video, scene, end),
        receive(&mut receiver, scene.start, end),
        scene.window()
    )?;
    ensure!(!frames.is_empty(), "the call did not connect");
    frames.retain(|(made, ..)| window.contains(made));
    let delays: Vec<_> = frames.iter().map(|it| it.1.as_secs_f64() * 1e3).collect();
    let bytes = frames
        .iter()
        .filter(|it| it.1 <= TOO_LATE)
        .map(|it| it.2)
        .sum();
    Ok(vec![
        ("call_mbit".into(), span.megabits(bytes)),
        ("frame_p99_ms".into(), p99(&delays)),
        span.goodput(bytes),
    ])
}
