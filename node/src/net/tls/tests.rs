use futures::future::join;
use libp2p::tcp::tokio::TcpStream;
use tokio::net::TcpListener;

use super::*;

async fn sockets() -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let near = tokio::net::TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    (TcpStream(near), TcpStream(listener.accept().await.unwrap().0))
}

fn identity() -> CertifiedKey {
    let (own, secret) = certificate::generate(&Keypair::generate_ed25519()).unwrap();
    CertifiedKey::new(vec![own], aws_lc_rs::sign::any_supported_type(&secret).unwrap())
}

/// The cipher that each end has, if it has taken the other.
async fn meet(dialler: Tls, listener: Tls) -> [Option<CipherSuite>; 2] {
    let (near, far) = sockets().await;
    let ends = join(dialler.upgrade_outbound(near, ""), listener.upgrade_inbound(far, "")).await;
    <[_; 2]>::from(ends).map(|it| Some(it.ok()?.1.get_ref().1.negotiated_cipher_suite()?.suite()))
}

#[tokio::test]
async fn libp2ps_own_tls_is_understood_in_both_roles() {
    let keys = [(); 2].map(|()| Keypair::generate_ed25519());
    let (own, other) = (Tls::new(&keys[0]).unwrap(), libp2p::tls::Config::new(&keys[1]).unwrap());
    let ids = keys.map(|it| it.public().to_peer_id());
    let (near, far) = sockets().await;
    let ends =
        join(other.clone().upgrade_outbound(near, ""), own.clone().upgrade_inbound(far, "")).await;
    assert_eq!([ends.0.unwrap().0, ends.1.unwrap().0], ids);
    let (near, far) = sockets().await;
    let ends = join(other.upgrade_inbound(far, ""), own.upgrade_outbound(near, "")).await;
    assert_eq!([ends.0.unwrap().0, ends.1.unwrap().0], ids);
}

#[tokio::test]
async fn aes_is_taken_only_where_it_is_fast_on_both_ends() {
    for (dialler, listener) in [(true, true), (true, false), (false, true), (false, false)] {
        let [near, far] = [dialler, listener].map(|it| Tls::with(identity(), it).unwrap());
        let expected = match dialler && listener {
            true => CipherSuite::TLS13_AES_128_GCM_SHA256,
            false => CipherSuite::TLS13_CHACHA20_POLY1305_SHA256,
        };
        assert_eq!(meet(near, far).await, [Some(expected); 2]);
    }
}

#[tokio::test]
async fn a_certificate_that_is_borrowed_altered_or_not_alone_is_refused_in_both_roles() {
    let borrowed = CertifiedKey { cert: identity().cert, ..identity() };
    let (mut altered, mut chained) = (identity(), identity());
    let mut bytes = altered.cert[0].to_vec();
    *bytes.last_mut().unwrap() ^= 1;
    altered.cert = vec![bytes.into()];
    chained.cert.extend(identity().cert);
    for wrong in [borrowed, altered, chained] {
        let [wrong, honest] = [wrong, identity()].map(|it| Tls::with(it, true).unwrap());
        assert_eq!(meet(wrong.clone(), honest.clone()).await[1], None);
        assert_eq!(meet(honest, wrong).await[0], None);
    }
}
