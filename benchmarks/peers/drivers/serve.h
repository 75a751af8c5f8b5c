// The driver's side of the protocol in ../programs.py, for C++.
#pragma once

#include <complex>
#include <ctime>
#include <filesystem>
#include <fstream>
#include <functional>
#include <iostream>
#include <iterator>
#include <map>
#include <sstream>
#include <string>
#include <vector>

using Complex = std::complex<double>;
using Numbers = std::vector<double>;

// A job writes its output, and returns a call that does `count` units of work.
struct Timed {
    std::function<void()> call;
    double count;
};
using Jobs = std::map<std::string, std::function<Timed(const Numbers &)>>;

template <class T> std::vector<T> input(int number) {
    const auto name = std::to_string(number);
    std::vector<T> values(std::filesystem::file_size(name) / sizeof(T));
    std::ifstream(name, std::ios::binary).read(reinterpret_cast<char *>(values.data()), values.size() * sizeof(T));
    return values;
}

template <class T> void output(const std::vector<T> &values) {
    std::ofstream("out", std::ios::binary)
        .write(reinterpret_cast<const char *>(values.data()), values.size() * sizeof(T));
}

inline void serve(const std::string &version, const Jobs &jobs) {
    std::vector<Timed> timed;
    std::cout << version << std::endl;
    for (std::string line, name; std::getline(std::cin, line);) {
        std::istringstream words(line);
        words >> name;
        const Numbers numbers{std::istream_iterator<double>(words), {}};
        if (name == "time") {
            const Timed &job = timed.at(numbers.at(0));
            const std::clock_t start = std::clock();
            job.call();
            std::cout << double(std::clock() - start) / CLOCKS_PER_SEC / job.count << std::endl;
        } else {
            timed.push_back(jobs.at(name)(numbers));
            std::cout << timed.size() - 1 << std::endl;
        }
    }
}
