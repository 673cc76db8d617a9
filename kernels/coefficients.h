// Written by make_coefficients.py. Edit that, not this.
#pragma once

// I0(r) / 2, x = r^2 <= 4. Absolute error 3.0e-17.
template <class T> KERNEL_FN T near_i0(T x) {
    const T x2 = x * x;
    T even = x2 * 4.960663663086854e-15 + 2.3548336388188404e-10;
    even = even * x2 + 3.3908420408353166e-06;
    even = even * x2 + 0.007812500000008177;
    even = even * x2 + 0.5;
    T odd = x2 * 1.199378856815433e-12 + 3.3908400706855476e-08;
    odd = odd * x2 + 0.00021701388886791035;
    odd = odd * x2 + 0.12499999999999878;
    return odd * x + even;
}

// K0(r) + log(r) I0(r). Absolute error 2.0e-16.
template <class T> KERNEL_FN T near_k0(T x) {
    const T x2 = x * x;
    T even = x2 * 2.8175842232678636e-14 + 1.208474667124599e-09;
    even = even * x2 + 1.4914719458200852e-05;
    even = even * x2 + 0.025248929932210937;
    even = even * x2 + 0.11593151565841263;
    T odd = x2 * 6.4967573397788216e-12 + 1.6271044643631968e-07;
    odd = odd * x2 + 0.0008460350905844796;
    odd = odd * x2 + 0.2789828789145959;
    return odd * x + even;
}

// I1(r) / 2r. Absolute error 6.0e-16.
template <class T> KERNEL_FN T near_i1(T x) {
    const T x2 = x * x;
    T even = x2 * 1.6791569581581136e-11 + 3.3908402200168064e-07;
    even = even * x2 + 0.0013020833332418004;
    even = even * x2 + 0.24999999999999944;
    T odd = x2 * 7.937122490722248e-14 + 2.825797125739696e-09;
    odd = odd * x2 + 2.712673629402096e-05;
    odd = odd * x2 + 0.031250000000017444;
    return odd * x + even;
}

// (K1(r) - 1/r - log(r) I1(r)) / r. Absolute error 9.0e-18.
template <class T> KERNEL_FN T near_k1(T x) {
    const T x2 = x * x;
    T even = x2 * -1.5866637637599138e-15 + -8.872141925393988e-11;
    even = even * x2 + -1.5592887782525653e-06;
    even = even * x2 + -0.004642182766474003;
    even = even * x2 + -0.3079657578292062;
    T odd = x2 * -4.1557444957067207e-13 + -1.403015789561294e-08;
    odd = odd * x2 + -0.00011253607036003985;
    odd = odd * x2 + -0.08537071972865042;
    return odd * x + even;
}

// K0(r) exp(r) sqrt(r), x = 4/r - 1, r >= 2. Absolute error 3.0e-15.
template <class T> KERNEL_FN T far_k0(T x) {
    const T x2 = x * x;
    T even = x2 * 7.5875888350314e-10 + -7.839046677674236e-10;
    even = even * x2 + 5.221613525012028e-09;
    even = even * x2 + 1.5939298601679075e-08;
    even = even * x2 + 1.0343654410882717e-07;
    even = even * x2 + 7.426618547023396e-07;
    even = even * x2 + 7.002260968992178e-06;
    even = even * x2 + 9.956054653570893e-05;
    even = even * x2 + 0.0030328918102898454;
    even = even * x2 + 1.2185953385133905;
    T odd = x2 * -1.4488246783107054e-09 + 1.275184023539041e-09;
    odd = odd * x2 + -1.09587161538632e-08;
    odd = odd * x2 + -3.8843495112253466e-08;
    odd = odd * x2 + -2.69921701075127e-07;
    odd = odd * x2 + -2.1909375486478713e-06;
    odd = odd * x2 + -2.4735235113815982e-05;
    odd = odd * x2 + -0.0004797690550122436;
    odd = odd * x2 + -0.03107146182491887;
    return odd * x + even;
}

// K1(r) exp(r) sqrt(r). Absolute error 4.0e-15.
template <class T> KERNEL_FN T far_k1(T x) {
    const T x2 = x * x;
    T even = x2 * -8.40713156971786e-10 + 8.435867755183761e-10;
    even = even * x2 + -5.895893467380953e-09;
    even = even * x2 + -1.859392098597242e-08;
    even = even * x2 + -1.225637414194981e-07;
    even = even * x2 + -9.06578394008183e-07;
    even = even * x2 + -8.961224273380016e-06;
    even = even * x2 + -0.00013959021858805386;
    even = even * x2 + -0.005566729880090596;
    even = even * x2 + 1.363151890371342;
    T odd = x2 * 1.6113817934018433e-09 + -1.3626157784215248e-09;
    odd = odd * x2 + 1.246502033601291e-08;
    odd = odd * x2 + 4.570546570582129e-08;
    odd = odd * x2 + 3.241022639342428e-07;
    odd = odd * x2 + 2.7297761285359117e-06;
    odd = odd * x2 + 3.2843899296106994e-05;
    odd = odd * x2 + 0.0007357241529713654;
    odd = odd * x2 + 0.10334973775389764;
    return odd * x + even;
}

// exp(x), |x| <= log(2) / 2. Absolute error 3.0e-18.
template <class T> KERNEL_FN T exp_reduced(T x) {
    const T x2 = x * x;
    T even = x2 * 2.763263963904103e-07 + 2.4801485482328494e-05;
    even = even * x2 + 0.0013888888952314775;
    even = even * x2 + 0.0416666666664881;
    even = even * x2 + 0.5000000000000019;
    even = even * x2 + 1.0;
    T odd = x2 * 2.5110037605963777e-08 + 2.755724091857897e-06;
    odd = odd * x2 + 0.00019841269890047113;
    odd = odd * x2 + 0.008333333333319601;
    odd = odd * x2 + 0.1666666666666668;
    odd = odd * x2 + 1.0;
    return odd * x + even;
}

// 2 atanh(s) / s, x = s^2 <= 1/25. Absolute error 3.0e-17.
template <class T> KERNEL_FN T log_reduced(T x) {
    const T x2 = x * x;
    T even = x2 * 0.15247352914447826 + 0.22222133251303575;
    even = even * x2 + 0.3999999999543685;
    even = even * x2 + 2.0;
    T odd = x2 * 0.15387002998272473 + 0.18186527068251934;
    odd = odd * x2 + 0.2857142948152904;
    odd = odd * x2 + 0.6666666666667537;
    return odd * x + even;
}
