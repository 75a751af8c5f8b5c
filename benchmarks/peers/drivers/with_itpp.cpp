// IT++'s fading generators, channel, demapper and Viterbi decoder.
#include <itpp/itcomm.h>

#include <cstdio>
#include <memory>

#include "serve.h"

// The FIR method refills its buffers only now and then, so its best single call understates its cost.
constexpr int FIR_CALLS = 16;

template <class T> itpp::Vec<T> vector_in(int number) {
    const auto values = input<T>(number);
    return {values.data(), int(values.size())};
}

// Numbers: Doppler, samples a call, calls to return.
template <class Generator, int n_timed, auto... options> Timed gains(const Numbers &numbers) {
    const int n = numbers[1];
    auto generator = std::make_shared<Generator>(numbers[0], options...);
    auto h = std::make_shared<itpp::cvec>();
    std::vector<Complex> all;
    for (int call = 0; call < numbers[2]; call++) {
        generator->generate(n, *h);
        all.insert(all.end(), h->_data(), h->_data() + n);
    }
    output(all);
    return {[=] { for (int call = 0; call < n_timed; call++) generator->generate(n, *h); }, 1.0 * n_timed * n};
}

// Numbers: Doppler, sample rate, soundings. Inputs: signal, impulses, delays, powers.
Timed channel(const Numbers &numbers) {
    const auto x = vector_in<Complex>(0), impulses = vector_in<Complex>(1);
    auto delays = vector_in<double>(2), powers = vector_in<double>(3);
    const itpp::ivec order = itpp::sort_index(delays);
    const itpp::Channel_Specification profile(itpp::dB(powers(order)), delays(order));
    std::shared_ptr<itpp::TDL_Channel> fading;
    auto y = std::make_shared<itpp::cvec>();
    std::vector<Complex> all;
    for (int call = 0; call < numbers[2]; call++) {
        fading = std::make_shared<itpp::TDL_Channel>(profile, 1 / numbers[1]);
        fading->set_norm_doppler(numbers[0] / numbers[1]);
        fading->set_correlated_method(itpp::FIR);
        fading->filter(impulses, *y);
        all.insert(all.end(), y->_data(), y->_data() + impulses.size());
    }
    output(all);
    return {[=] { for (int call = 0; call < FIR_CALLS; call++) fading->filter(x, *y); }, 1.0 * FIR_CALLS * x.size()};
}

// Numbers: noise variance. Inputs: symbols, points by label.
Timed llrs(const Numbers &numbers) {
    const auto symbols = vector_in<Complex>(0), points = vector_in<Complex>(1);
    auto qam = std::make_shared<itpp::QAM>(points.size());
    itpp::ivec labels(points.size());
    for (int i = 0; i < labels.size(); i++) labels[i] = i;
    qam->set(points, labels);
    auto soft = std::make_shared<itpp::vec>();
    auto call = [=] { qam->demodulate_soft_bits(symbols, numbers[0], *soft, itpp::APPROX); };
    call();
    output(Numbers(soft->_data(), soft->_data() + soft->size()));
    return {call, double(symbols.size())};
}

// Numbers: bits a word. Inputs: the codewords.
Timed viterbi(const Numbers &numbers) {
    const auto soft = vector_in<double>(0);
    const int n_bits = numbers[0], length = 2 * (n_bits + 6), n_words = soft.size() / length;
    auto code = std::make_shared<itpp::Convolutional_Code>();
    code->set_generator_polynomials(itpp::ivec("0133 0171"), 7);
    auto decoded = std::make_shared<std::vector<itpp::bvec>>(n_words);
    auto call = [=] {
        for (int i = 0; i < n_words; i++) code->decode_tail(soft.mid(i * length, length), (*decoded)[i]);
    };
    call();
    Numbers bits;
    for (const auto &word : *decoded)
        for (int i = 0; i < n_bits; i++) bits.push_back(int(word[i]));
    output(bits);
    return {call, double(bits.size())};
}

// In Debian's build, itpp_version() is empty.
std::string version() {
    char text[32] = "?";
    if (FILE *answer = popen("itpp-config --version", "r")) {
        fscanf(answer, "%31s", text);
        pclose(answer);
    }
    return text;
}

int main() {
    itpp::RNG_reset(1);
    serve(version(), {
        {"fir", gains<itpp::FIR_Fading_Generator, FIR_CALLS, 500>},
        {"ifft", gains<itpp::IFFT_Fading_Generator, 1>},
        {"rice", gains<itpp::Rice_Fading_Generator, 1, itpp::Jakes, 16, itpp::MEDS>},
        {"channel", channel},
        {"llrs", llrs},
        {"viterbi", viterbi},
    });
}
